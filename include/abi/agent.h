/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The agent's maps. Any change to their meaning needs a new PCHLB_AGENT_LAYOUT. */
#ifndef PCHLB_ABI_AGENT_H
#define PCHLB_ABI_AGENT_H

#include "base.h"

#define PCHLB_AGENT_LAYOUT 1
#define PCHLB_AGENT_STATE_MAP ".data.agent"
#define PCHLB_AGENT_MAX_VIPS 4096
#define PCHLB_AGENT_MAX_PREFIXES 4096
#define PCHLB_AGENT_MAX_ADDRESSES 4096

/* An IPv4 prefix counts the 96 bits of ::ffff: too. */
struct pchlb_prefix_key {
	__u32 bits;
	__u8 bytes[16];
};

struct pchlb_agent_vip {
	__u32 inner_mtu; /* what the last tunnelled SYN left of the MTU, or 0 */
	__u32 added; /* 0, unless the command has put it on loopback; for a prefix, its length */
};

/* The tunnel packets that were dropped as bad-source since one was last accepted. */
struct pchlb_agent_refusals {
	__u64 count; /* CPUs may lose each other's additions */
	union pchlb_addr source; /* of the latest */
};

/* A port that a tunnel packet was for. A port that shares its place with another replaces that. */
union pchlb_agent_visit {
	struct {
		__u16 port;
		__u8 proto, v4;
		__u32 time; /* CLOCK_MONOTONIC nanoseconds, less the low PCHLB_VISIT_SHIFT bits */
	};
	__u64 both;
};

#define PCHLB_VISIT_SHIFT 32
#define PCHLB_AGENT_VISITS 1021

#define PCHLB_AGENT_SYSCTLS 32

struct pchlb_saved_sysctl {
	char name[60]; /* empty if unused */
	__s32 value;
};

struct pchlb_agent_options {
	__u32 gue_port;
	__u32 mtu; /* from the balancers to here; 0 for the interface's */
	__u32 prepare;
};

struct pchlb_agent_state {
	__u32 layout; /* stays first in every layout */
	struct pchlb_agent_options options;

	/* Only user space reads this. */
	struct pchlb_saved_sysctl saved[PCHLB_AGENT_SYSCTLS];
};

#endif
