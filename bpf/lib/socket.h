/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding a socket of this host. */
#ifndef PCHLB_BPF_LIB_SOCKET_H
#define PCHLB_BPF_LIB_SOCKET_H

#include "abi/protocols.h"
#include "kernel.h"
#include "key.h"

/* The one that would get such a packet, in any state. The caller releases it. */
static __always_inline struct bpf_sock *find_socket(hook_ctx *ctx, const union pchlb_addr *src,
						    const union pchlb_addr *dst,
						    union pchlb_ports ports, enum pchlb_proto proto)
{
	struct bpf_sock_tuple tuple = {};
	__u32 size = sizeof(tuple.ipv6);

	if (pchlb_addr_is_v4(dst)) {
		size = sizeof(tuple.ipv4);
		tuple.ipv4.saddr = src->words[3];
		tuple.ipv4.daddr = dst->words[3];
		tuple.ipv4.sport = ports.source;
		tuple.ipv4.dport = ports.dest;
	} else {
		memcpy(tuple.ipv6.saddr, src->words, sizeof(*src));
		memcpy(tuple.ipv6.daddr, dst->words, sizeof(*dst));
		tuple.ipv6.sport = ports.source;
		tuple.ipv6.dport = ports.dest;
	}
	switch (proto) {
	case PCHLB_TCP:
		return bpf_skc_lookup_tcp(ctx, &tuple, size, BPF_F_CURRENT_NETNS, 0);
	case PCHLB_UDP:
		return bpf_sk_lookup_udp(ctx, &tuple, size, BPF_F_CURRENT_NETNS, 0);
	}
	return NULL;
}

/* Whether find_socket() finds one. */
static __always_inline bool has_socket(hook_ctx *ctx, const union pchlb_addr *src,
				       const union pchlb_addr *dst, union pchlb_ports ports,
				       enum pchlb_proto proto)
{
	struct bpf_sock *sock = find_socket(ctx, src, dst, ports, proto);

	if (!sock)
		return false;
	bpf_sk_release(sock);
	return true;
}

#endif
