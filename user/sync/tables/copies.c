// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "copies.h"

void mentions_add(struct mentions *mentions, const struct local_node *node,
		  struct entry_place place)
{
	uint64_t **bitmap = &mentions->bitmaps[place.table];

	if (!*bitmap)
		*bitmap = allocate(DIV_ROUND_UP(node_table_size(node, place.table), 64),
				   sizeof(**bitmap));
	bitmap_set(*bitmap, place.number);
}

void mentions_clear(struct mentions *mentions)
{
	for_each(bitmap, mentions->bitmaps, ARRAY_SIZE(mentions->bitmaps))
		free(*bitmap);
	*mentions = (struct mentions){};
}

static bool is_named(const struct mentions *const *peers, size_t count, struct entry_place place)
{
	for_each(peer, peers, count)
		if ((*peer)->bitmaps[place.table] &&
		    bitmap_has((*peer)->bitmaps[place.table], place.number))
			return true;
	return false;
}

static union pchlb_lease *lease_at(struct local_node *node, struct entry_place place)
{
	return place.table == NAT_TABLE ? &tables_nat(&node->tables, place.number)->lease :
					  &node->tables.of[place.table].flows[place.number].lease;
}

size_t copies_end_unnamed(struct local_node *node, const struct mentions *const *peers,
			  size_t count)
{
	size_t ended = 0;

	for (struct entry_place place = {}; place.table < SYNCED_TABLES; place.table++) {
		size_t size = node_table_size(node, place.table);

		for (place.number = 0; place.number < size; place.number++) {
			union pchlb_lease *lease = lease_at(node, place);
			union pchlb_lease old = { .both = READ_ONCE(lease->both) };

			/* A packet may make it this node's own meanwhile. */
			if (old.owner & PCHLB_COPY && !is_named(peers, count, place))
				ended += __sync_bool_compare_and_swap(&lease->both, old.both, 0);
		}
	}
	return ended;
}
