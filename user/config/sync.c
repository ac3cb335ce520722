// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <netinet/in.h>

#include "json.h"
#include "sync.h"

static const struct setting sync_settings[] = {
	{ "port", OPTION_NUMBER, FIELD(pchlb_sync, port), .low = 1, .high = UINT16_MAX },
	{ "key-file", OPTION_TEXT, FIELD(pchlb_sync, key_file) },
	{},
};

static const struct pchlb_sync defaults = { .port = 9345 };

static int add_peer(struct pchlb_sync *sync, const char *value)
{
	union pchlb_addr addr;

	if (addr_parse(value, &addr))
		return -1;
	if (IN6_IS_ADDR_LINKLOCAL((const struct in6_addr *)&addr))
		return fail("peer %s is link-local; give a global or unique local address",
			    addr_text(&addr).s);
	for_each(peer, sync->peers, sync->peer_count) {
		if (pchlb_addr_equal(peer, &addr))
			return fail("peer %s is given twice", addr_text(&addr).s);
		if (addr_family(peer) != addr_family(&addr))
			return fail("peers %s and %s must be of one family", addr_text(peer).s,
				    addr_text(&addr).s);
	}
	sync->peers[sync->peer_count++] = addr;
	return 0;
}

int read_sync(const struct source *source, const struct node *node, struct pchlb_sync *sync)
{
	const struct node *listed;
	struct fields fields;
	LIST(peers);

	*sync = defaults;
	if (fields_open(&fields, source, node, "'peers' and 'key-file' for sync"))
		return -1;
	listed = fields_take(&fields, "peers");
	if (fields_settings(&fields, sync_settings, sync) || fields_close(&fields) ||
	    (listed &&
	     list_open(&peers, source, listed, "a list of peers, like [10.0.0.2, 10.0.0.3]")))
		return -1;
	if (peers.count < 2 || peers.count > PCHLB_MAX_PEERS)
		return fail_at(source, node->line,
			       "sync needs from 2 to %d peers; list every node, this one too",
			       PCHLB_MAX_PEERS);
	for_each(item, peers.items, peers.count) {
		if (expect(source, *item, NODE_SCALAR, "a peer's address"))
			return -1;
		if (add_peer(sync, (*item)->text))
			return fail_on(source, *item);
	}
	if (sync->key_file[0] != '/')
		return fail_at(
			source, node->line,
			"sync needs the full path of a key, like 'key-file: /etc/pchlb.key'");
	return 0;
}

json_t *sync_json(const struct pchlb_sync *sync)
{
	json_t *peers = json_array(), *json = json_pack("{so}", "peers", peers);

	for_each(peer, sync->peers, sync->peer_count)
		json_array_append_new(peers, json_string(addr_text(peer).s));
	json_add_differences(json, sync_settings, sync, &defaults);
	return json;
}
