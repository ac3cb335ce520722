/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What "pchlb trace" and the datapath exchange. Part of the map layout. */
#ifndef PCHLB_ABI_TRACE_H
#define PCHLB_ABI_TRACE_H

#include "key.h"

/* What "pchlb trace" wants to see. Zero fields match all. */
struct pchlb_trace_filter {
	union pchlb_addr vip;
	union pchlb_addr client, client_mask;
	__u64 reasons; /* a bit for each; PCHLB_OK is a packet that is forwarded */
	__u16 port_min, port_max;
	__be16 client_port;
	__u8 proto;
	__u8 host_bits; /* of the prefix that starts at @vip */
};

#define PCHLB_TRACE_BYTES 256

/*
 * Set in an event's reason for a reply through NAT. Its addresses are those that the client uses.
 */
#define PCHLB_TRACE_REPLY 0x80

struct pchlb_trace_event {
	__u64 time; /* CLOCK_MONOTONIC */
	union pchlb_addr client, vip, backend;
	union pchlb_ports ports;
	__u32 ifindex;
	__u32 slot, probes; /* as in struct pchlb_choice */
	__u32 frame_len, captured;
	__be16 backend_port;
	__u8 proto;
	__u8 reason;
	__u8 frame[PCHLB_TRACE_BYTES]; /* as it arrived */
};

#endif
