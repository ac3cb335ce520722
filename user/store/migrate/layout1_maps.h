/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Map layout 1, of release 0.1, as far as it differs from today's and a migration must read it.
 * These definitions never change.
 *
 * Its flow table, handshakes, translations and named counters are as in layout 2. Its
 * directory has the same buckets under another hash. Its arena starts with a line for each backend
 * id, and its counters are one per-CPU array.
 */
#ifndef PCHLB_STORE_MIGRATE_LAYOUT1_MAPS_H
#define PCHLB_STORE_MIGRATE_LAYOUT1_MAPS_H

#include "abi/backend.h"

#define PCHLB1_LAYOUT 1

#define PCHLB1_TRAFFIC_MAP "pchlb_traffic"
#define PCHLB1_FLOWS_MAP "pchlb_flows"
#define PCHLB1_NAT_MAP "pchlb_nat"
#define PCHLB1_NAT_INDEX_MAP "pchlb_nat_index"

/* An element of the per-CPU array is a struct pchlb_traffic for each of so many ids. */
#define PCHLB1_CHUNK_IDS 64

struct pchlb1_backend {
	union pchlb_addr addr, source;
	__u8 cached_route[24];
	__u32 member;
	__be16 port;
	__u8 route_flags[2];
};

/* The first two lines of a block. */
struct pchlb1_header {
	union pchlb_addr vip;
	__u16 port_min, port_max;
	__u8 proto; /* 0 in a VIP's own entry */
	__u8 for_the_datapath[95];
	__u32 user; /* the offset in lines of a struct pchlb1_service */
};

struct pchlb1_prefix {
	union pchlb_addr addr;
	__u8 bits;
};

/*
 * After this come its backends, the owners of its ordinary and of its backup slots, its marks, and
 * its check and its discovery, each as "name\0value\0" for every setting that is not the default.
 */
struct pchlb1_service {
	__u64 seed;
	struct pchlb1_prefix source[2];
	__u32 gue_port, min_backends, tcp_idle, udp_idle, remember;
	__u8 mode, flows, hash, when_empty;
	struct pchlb_traffic traffic;
	__u32 backends, slots[2], marks;
	__u32 check_size, discover_size;
};

struct pchlb1_stored_backend {
	struct pchlb_traffic base;
	__u32 weight;
	__u8 shed, state, backup, unused_option;
	__u8 failing, ramp, by_command, unused_health;
	__u32 id;
};

struct pchlb1_mark {
	__u32 slot, until, below, admit, formers[2];
};

#endif
