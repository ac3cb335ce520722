/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Only a datagram's first fragment has its ports, so they are remembered for the others. */
#ifndef PCHLB_BPF_LOOKUP_FRAGMENT_H
#define PCHLB_BPF_LOOKUP_FRAGMENT_H

#include "balancer/core/maps.h"
#include "lib/parse.h"

#define DATAGRAMS 16384 /* a newer one simply takes an older one's place */
#define DATAGRAM_SECONDS 2

struct datagram {
	__u32 tag;
	__u32 expires; /* jiffies */
	union pchlb_ports ports;
	__u32 proto : 8;
	__u32 backend : PCHLB_ID_BITS; /* of a QUIC datagram that does not go by the hash, or 0 */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, DATAGRAMS);
	__type(key, __u32);
	__type(value, struct datagram);
} pchlb_datagrams SEC(".maps") __weak;

/* In IPv6 the protocol is no part of a datagram's name, and later fragments may not show it. */
static __always_inline __u64 datagram_hash(const struct packet *pkt)
{
	__u64 name = (__u64)(pkt->v4 ? pkt->proto : 0) << 32 | pkt->fragment_id;

	return pchlb_absorb(pchlb_absorb(pch_mix(state.secret ^ name), &pkt->src), &pkt->dst);
}

PCHLB_GLOBAL int record_ports(const struct packet *pkt)
{
	struct datagram *datagram;
	__u64 hash;

	if (!pkt)
		return 0;
	hash = datagram_hash(pkt);
	datagram = array_at(&pchlb_datagrams, hash % DATAGRAMS);
	if (datagram)
		*datagram = (struct datagram){ hash >> 32,
					       bpf_jiffies64() + DATAGRAM_SECONDS * state.hz,
					       pkt->ports, pkt->proto };
	return 0;
}

/* What record_ports() has noted of the fragment's datagram, or NULL. */
static __always_inline struct datagram *find_datagram(const struct packet *pkt)
{
	__u64 hash = datagram_hash(pkt);
	struct datagram *datagram = array_at(&pchlb_datagrams, hash % DATAGRAMS);

	if (!datagram || datagram->tag != hash >> 32 ||
	    datagram->expires - (__u32)bpf_jiffies64() > DATAGRAM_SECONDS * state.hz)
		return NULL;
	return datagram;
}

/* For a first fragment, after record_ports(). */
static __always_inline void record_backend(const struct packet *pkt, __u32 backend)
{
	struct datagram *datagram = find_datagram(pkt);

	if (datagram)
		datagram->backend = backend;
}

/* Gives a later fragment its ports, or a port that finds its service. False if there is neither. */
PCHLB_GLOBAL bool lookup_ports(struct packet *pkt, __u32 vip_line)
{
	const struct pchlb_service *vip = service_at(vip_line);
	const struct datagram *datagram;
	__u32 proto;

	if (!pkt || !vip)
		return false;
	datagram = find_datagram(pkt);
	if (datagram) {
		pkt->ports = datagram->ports;
		pkt->proto = datagram->proto;
		return true;
	}
	pkt->flags |= PACKET_NO_PORTS;
	proto = pchlb_proto_index(pkt->proto);
	if (proto >= PCHLB_PROTO_COUNT)
		return false;
	pkt->ports.dest = bpf_htons(vip->fragment_ports[proto]);
	return pkt->ports.dest;
}

#endif
