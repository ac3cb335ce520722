// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "model/service/addresses.h"
#include "lease.h"
#include "scan.h"

#define STEP_ENTRIES 262144
#define STEP_RECORDS 2048

struct note {
	uint32_t signature : 31; /* of all that matters but the time */
	uint32_t has_advance : 1;
	uint32_t expires; /* with the advance */
};

/* An entry, as read at one moment. */
struct sighting {
	struct entry_place place;
	union pchlb_lease lease;
	uint64_t name; /* a flow's tag, or a hash of a translation */
};

void scan_free(struct scan *scan)
{
	for_each(notes, scan->notes, ARRAY_SIZE(scan->notes))
		free(*notes);
	*scan = (struct scan){};
}

void scan_reset(struct scan *scan, const struct local_node *node)
{
	scan_free(scan);
	*scan = (struct scan){ .era = node->era, .is_snapshot = true };
}

/* Within an era, a table may appear but never changes its size. */
static struct note *notes_of(struct scan *scan, const struct local_node *node, int table)
{
	if (!scan->notes[table])
		scan->notes[table] = allocate(node_table_size(node, table), sizeof(struct note));
	return scan->notes[table];
}

static uint64_t translation_name(const struct pchlb_nat *nat)
{
	const struct pchlb_tuple *in = &nat->tuples[PCHLB_FROM_CLIENT],
				 *back = &nat->tuples[PCHLB_FROM_BACKEND];
	uint64_t name = pchlb_absorb((uint64_t)in->ports.both << 32 | back->ports.both, &in->src);
	uint8_t ends = PCHLB_SEEN_FIN | PCHLB_SEEN_RST;

	name = pchlb_absorb(name, &in->dst) + pchlb_exchange_worth(nat);
	return name ^ (uint64_t)back->dst.words[3] << 32 ^ (nat->seen[0] & ends) << 8 ^
	       (nat->seen[1] & ends);
}

static inline struct sighting sight(const struct local_node *node, struct entry_place place)
{
	struct sighting seen = { place };

	if (place.table == NAT_TABLE) {
		const struct pchlb_nat *nat = tables_nat(&node->tables, place.number);

		seen.lease.both = __atomic_load_n(&nat->lease.both, __ATOMIC_ACQUIRE);
		seen.name = translation_name(nat);
	} else {
		struct pchlb_flow flow =
			pchlb_read_entry(&node->tables.of[place.table].flows[place.number]);

		seen.name = flow.tag;
		seen.lease = flow.lease;
	}
	return seen;
}

static struct note note_of(const struct sighting *seen, uint32_t advance)
{
	return (struct note){
		pch_mix(seen->name + (seen->lease.owner & ~PCHLB_OWNER_FLAGS) * PCH_GOLDEN) >> 33,
		advance != 0, seen->lease.expires + advance
	};
}

static bool is_noted(const struct sighting *seen, struct note note)
{
	return note.signature == note_of(seen, 0).signature &&
	       (note.has_advance ? seen->lease.expires <= note.expires :
				   seen->lease.expires == note.expires);
}

void scan_skip(struct scan *scan, const struct local_node *node, struct entry_place place)
{
	struct sighting seen = sight(node, place);

	if (scan->era == node->era && !scan->is_snapshot)
		notes_of(scan, node, place.table)[place.number] = note_of(&seen, 0);
}

/* False if the datapath has yet to write the flow's addresses. */
static bool describe_flow(const struct local_node *node, const struct sighting *seen,
			  const struct service *service, struct flow_record *flow)
{
	struct service_key key = service_key_in(service, seen->place.table);
	struct flow_name name;

	if (!tables_name(&node->tables, seen->place.table, seen->place.number, seen->name, &key,
			 &name))
		return false;
	if (seen->place.table == PCHLB_CLIENT_TABLE)
		name.vip = service->key.vip;
	*flow = (struct flow_record){
		{ .vip = name.vip }, seen->place.table, name.client, name.ports
	};
	return true;
}

/*
 * False if the datapath has changed it meanwhile, or is still trying ports for it. It takes note of
 * the first packet only when it has found one.
 */
static bool describe_translation(const struct local_node *node, const struct sighting *seen,
				 struct translation_record *record)
{
	const struct pchlb_nat *live = tables_nat(&node->tables, seen->place.number), nat = *live;

	record->lease.vip = nat.tuples[PCHLB_FROM_CLIENT].dst;
	record->client = nat.tuples[PCHLB_FROM_CLIENT].src;
	record->source = nat.tuples[PCHLB_FROM_BACKEND].dst;
	for (int i = 0; i < PCHLB_DIRECTIONS; i++) {
		record->ports[i] = nat.tuples[i].ports;
		record->next_seq[i] = nat.next_seq[i];
		record->seen[i] = nat.seen[i];
	}
	__atomic_thread_fence(__ATOMIC_ACQUIRE);
	return nat.seen[PCHLB_FROM_CLIENT] & PCHLB_SEEN_PACKET &&
	       translation_name(&nat) == seen->name && translation_name(live) == seen->name &&
	       READ_ONCE(live->lease.owner) == seen->lease.owner;
}

/* A handshake's tag does not tell its client, and this host's own connections end with it. */
static bool is_shared(const struct local_node *node, const struct sighting *seen,
		      const struct service *service)
{
	const struct clock *clock = &node->tables.clock;
	int table = seen->place.table;

	if (table == NAT_TABLE ?
		    !pchlb_mode_is_nat(service->options.mode) ||
			    tables_nat(&node->tables, seen->place.number)->client_kind :
		    pchlb_is_handshake(seen->lease) || !service_uses_table(service, table))
		return false;
	return seen->lease.expires > clock->ticks ||
	       ticks_to_ms(clock->hz, clock->ticks - seen->lease.expires) +
			       (table == NAT_TABLE ? 0 : PCHLB_CLOSING_SECONDS * SECOND) <
		       service_idle(service);
}

/* Returns whether it has put a record. */
static bool send_entry(const struct scan *scan, const struct local_node *node,
		       const struct sighting *seen, struct note *note, struct record_sink *sink)
{
	const struct node_owner *owner = node_owner(node, seen->lease);
	bool is_nat = seen->place.table == NAT_TABLE;
	struct record record = { is_nat ? RECORD_TRANSLATION : RECORD_FLOW, .translation = {} };
	union pchlb_lease lease = seen->lease;
	uint32_t advance = 0;

	if (!owner || !is_shared(node, seen, owner->of->service) ||
	    (lease.owner & PCHLB_COPY && !scan->is_snapshot))
		return false;
	if (is_nat ? !describe_translation(node, seen, &record.translation) :
		     !describe_flow(node, seen, owner->of->service, &record.flow))
		return false;
	if (!scan->is_snapshot)
		advance = lease_advance(lease_life(node, owner->of->service, seen->place.table,
						   pchlb_state_of(lease.owner),
						   is_nat ? record.translation.seen : NULL),
					pchlb_state_of(lease.owner));
	lease.expires += advance;
	lease_export(node, owner, lease, !scan->is_snapshot,
		     is_nat ? &record.translation.lease : &record.flow.lease);
	if (seen->place.table == PCHLB_FLOW_TABLE &&
	    service_flows(owner->of->service) == PCHLB_FLOWS_ON_CHANGE) {
		/* On the wire, on-change has a table of its own, and no flow there is new. */
		record.flow.table = PCHLB_MOVED_TABLE;
		record.flow.lease.state = max(record.flow.lease.state, PCHLB_FLOW_ESTABLISHED);
	}
	*note = note_of(seen, advance);
	sink->put(sink, &record);
	return true;
}

/* Skips the free entries before @end, which is most of the work on a quiet node. */
static size_t next_in_use(const struct scan *scan, const struct local_node *node, size_t end)
{
	uint32_t now = node->tables.clock.ticks;
	const struct pchlb_flow *flows;
	size_t i = scan->next;

	/* A snapshot also tells which flows have closed, since the peer may still have them open.
	 */
	if (scan->table == NAT_TABLE) {
		for (; i < end; i++) {
			const struct pchlb_nat *nat = tables_nat(&node->tables, i);

			if (nat->lease.expires > now || (scan->is_snapshot && has_ended_here(nat)))
				break;
		}
		return i;
	}
	flows = node->tables.of[scan->table].flows;
	while (i < end && flows[i].lease.expires <= now &&
	       !(scan->is_snapshot && pchlb_is_closed(flows[i].lease)))
		i++;
	return i;
}

bool scan_step(struct scan *scan, const struct local_node *node, struct record_sink *sink)
{
	size_t size = node_table_size(node, scan->table), sent = 0;
	size_t end = min(size, scan->next + STEP_ENTRIES);

	while (sent < STEP_RECORDS && (scan->next = next_in_use(scan, node, end)) < end) {
		struct note *note = &notes_of(scan, node, scan->table)[scan->next];
		struct sighting seen =
			sight(node, (struct entry_place){ scan->table, scan->next++ });

		if (!is_noted(&seen, *note))
			sent += send_entry(scan, node, &seen, note, sink);
	}
	if (scan->next < size)
		return false;
	scan->next = 0;
	scan->table = (scan->table + 1) % SYNCED_TABLES;
	scan->is_snapshot &= scan->table != 0;
	return !scan->table;
}
