/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * In the NAT modes, trying again when a backend refuses a SYN. The refusal is turned into the
 * client's SYN, from what its translation remembers, and goes through the slow path with another
 * backend. The client notices nothing, unless all backends refuse.
 *
 * Only this connection is affected. The next one goes by the hash as ever, so no client can steer
 * the others, and a backend that is back has its share at once.
 */
#ifndef PCHLB_BPF_REPLY_RETRY_H
#define PCHLB_BPF_REPLY_RETRY_H

#include "answer.h"
#include "balancer/core/arrival.h"
#include "balancer/forward/local.h"
#include "balancer/lookup/nat.h"
#include "balancer/lookup/peer.h"
#include "balancer/lookup/persistence.h"
#include "balancer/lookup/service.h"
#include "lib/parse_syn.h"
#include "lib/socket.h"

/* The most data that a SYN may have had, for a reset that acknowledges it. */
#define MAX_SYN_DATA 9000
#define SYN_WINDOW 64240

enum rebuff {
	NO_REBUFF,
	REFUSED, /* a reset, or an ICMP error that says "unreachable" */
	/*
	 * A bare ACK: the backend has another connection on the client's ports, perhaps in
	 * TIME_WAIT. If the client saw it, it would reset that connection, which may be open.
	 */
	PORTS_TAKEN,
};

/* Whether the packet is worth a search for its translation. */
static __always_inline bool may_be_rebuff(const struct packet *pkt)
{
	if (pkt->flags & PACKET_ICMP_ERROR)
		return pkt->proto == PCHLB_TCP;
	return (pkt->tcp_flags & (TCP_SYN | TCP_FIN | TCP_ACK)) == TCP_ACK && !carries_data(pkt);
}

static __always_inline bool awaits_answer(const struct pchlb_nat *nat)
{
	return nat->may_retry && !(nat->seen[PCHLB_FROM_BACKEND] & PCHLB_SEEN_PACKET) &&
	       (nat->seen[PCHLB_FROM_CLIENT] & (PCHLB_SEEN_SYN | PCHLB_SEEN_RST)) == PCHLB_SEEN_SYN;
}

/* For a packet from the backend's side of @nat. */
PCHLB_GLOBAL enum rebuff HOOKED(rebuff_of)(hook_ctx *ctx, const struct packet *pkt,
					   const struct pchlb_nat *nat)
{
	struct icmp_hdr icmp;
	__be32 number;

	if (!pkt || !nat || !awaits_answer(nat) || pkt->flags & PACKET_FRAGMENT ||
	    pkt->l4 != pkt->l3 + ip_header_len(pkt->v4))
		return NO_REBUFF;
	if (pkt->flags & PACKET_ICMP_ERROR) {
		if (!hook_read(ctx, pkt->l4, &icmp, sizeof(icmp)) ||
		    !hook_read(ctx, pkt->quoted_l4 + offsetof(struct tcphdr, seq), &number, 4) ||
		    bpf_ntohl(number) + 1 != nat->next_seq[PCHLB_FROM_CLIENT])
			return NO_REBUFF;
		if (pkt->v4 ?
			    icmp.type == ICMP_UNREACHABLE && icmp.code != ICMP_UNREACHABLE_TOO_BIG :
			    icmp.type == ICMP6_UNREACHABLE)
			return REFUSED;
		return NO_REBUFF;
	}
	if (!(pkt->tcp_flags & TCP_RST))
		return pchlb_nat_keeps_address(nat) && !nat->syn.has_moved ? PORTS_TAKEN :
									     NO_REBUFF;
	if (!hook_read(ctx, pkt->l4 + offsetof(struct tcphdr, ack_seq), &number, 4))
		return NO_REBUFF;
	return bpf_ntohl(number) - nat->next_seq[PCHLB_FROM_CLIENT] <= MAX_SYN_DATA ? REFUSED :
										      NO_REBUFF;
}

static __always_inline struct pchlb_backend *backend_of(const struct pchlb_nat *nat)
{
	return array_at(&pchlb_backends, pchlb_backend_of(nat->lease));
}

/* For a SYN-ACK. */
PCHLB_GLOBAL int note_acceptance(const struct packet *pkt)
{
	struct pchlb_backend *backend = pkt ? array_at(&pchlb_backends, pkt->choice.backend) : NULL;

	if (backend && backend->answers != pchlb_accepted_at(ticks())) {
		backend->answers = pchlb_accepted_at(ticks());
		backend->open_port = pkt->ports.source;
	}
	return 0;
}

/* A client can forge a refusal of its own SYN, but that does not come the backend's way. */
PCHLB_GLOBAL bool HOOKED(is_from_backend)(hook_ctx *ctx, const struct pchlb_nat *nat, __u32 arrival)
{
	const struct pchlb_next_hop *hop;
	__u16 source[ETH_ALEN / 2];

	if (!nat || hook_is_local(ctx))
		return true;
	hop = last_next_hop(nat->routes[PCHLB_FROM_CLIENT]);
	if (!hop || hop->route_ifindex != arrival)
		return false;
	return !pchlb_addr_equal(&hop->neighbour, &nat->tuples[PCHLB_FROM_BACKEND].src) ||
	       (hook_read(ctx, ETH_ALEN, source, ETH_ALEN) &&
		mac_number(source) == mac_number(hop->macs));
}

/* With a range of ports, a client may ask for one on which no server listens. */
PCHLB_GLOBAL int note_refusal(const struct pchlb_nat *nat, const struct pchlb_service *service)
{
	struct pchlb_backend *backend = nat ? backend_of(nat) : NULL;

	if (backend && service && !(backend->answers & PCHLB_HAS_REFUSED) &&
	    (service->port_min == service->port_max || backend->port ||
	     backend->open_port == nat->tuples[PCHLB_FROM_BACKEND].ports.source))
		backend->answers |= PCHLB_HAS_REFUSED;
	return 0;
}

/*
 * A connection tries the backends in steps. Step 1 is the next one in the hash's own sequence,
 * which spreads the refuser's share by weight, or else the best by its load. The later steps go
 * round all slots.
 */

PCHLB_GLOBAL __u32 next_in_sequence(const struct pchlb_service *service, __u64 key, __u32 refuser)
{
	__u32 found = 0;

	for (__u32 probe = 0; service && probe < PCHLB_PROBES && !found; probe++)
		found = other_backend(service, pchlb_probe(key, probe, service->slots),
				      pchlb_percentile(key), refuser);
	return found;
}

#define STEPS_A_CALL 64

/* Takes some of the later steps. The verifier checks each round of a loop, so they come in parts.
 */
PCHLB_GLOBAL __u32 next_in_round(struct pchlb_nat *nat, const struct pchlb_service *service,
				 __u32 start)
{
	__u32 found = 0;

	for (int i = 0; nat && service && i < STEPS_A_CALL && !found; i++) {
		if (nat->syn.step >= min(service->slots + 1, PCHLB_MAX_RETRY_STEP))
			break;
		found = other_backend(service, (start + ++nat->syn.step) % service->slots, 0,
				      pchlb_backend_of(nat->lease));
	}
	return found;
}

/* As client_key(), for the client of a translation. */
PCHLB_GLOBAL __u64 key_of(const struct pchlb_tuple *tuple, const struct pchlb_service *service)
{
	union pchlb_addr client;

	if (!tuple || !service)
		return 0;
	client = client_prefix(service, tuple->src.halves[0], tuple->src.halves[1]);
	return pchlb_key(service->host_bits ?
				 pchlb_salt_at(service->salt, service->hash, &tuple->dst) :
				 service->salt,
			 service->hash, &client, tuple->ports);
}

/* Returns the next backend to try, or 0. Its step goes into the translation. */
PCHLB_GLOBAL __u32 next_backend(struct pchlb_nat *nat, const struct pchlb_service *service)
{
	__u32 found = 0;
	__u64 key;

	if (!nat || !service || !service->slots)
		return 0;
	key = key_of(tuple_of(nat, false), service);
	if (!nat->syn.step) {
		nat->syn.step = 1;
		found = next_in_sequence(service, key, pchlb_backend_of(nat->lease));
	}
	for (int i = 0; i < DIV_ROUND_UP(PCHLB_MAX_RETRY_STEP, STEPS_A_CALL) && !found; i++)
		found = next_in_round(nat, service, key >> 33);
	return found;
}

struct syn_segment {
	struct tcphdr tcp;
	__be32 options[SYN_OPTION_WORDS];
};

PCHLB_GLOBAL bool HOOKED(write_syn)(hook_ctx *ctx, const struct packet *pkt,
				    const struct pchlb_nat *nat, bool checksum_is_pending)
{
	struct syn_segment syn = { { .doff = sizeof(syn) / 4, .syn = 1 } };
	const struct pchlb_tuple *client;
	__u64 pseudo;

	if (!pkt || !nat)
		return false;
	client = &nat->tuples[PCHLB_FROM_CLIENT];
	syn.tcp.source = client->ports.source;
	syn.tcp.dest = client->ports.dest;
	syn.tcp.seq = bpf_htonl(nat->next_seq[PCHLB_FROM_CLIENT] - 1);
	syn.tcp.window = bpf_htons(SYN_WINDOW);
	fill_syn_options(syn.options, nat->syn);
	pseudo = csum_pseudo(&client->src, &client->dst, pkt->v4, IPPROTO_TCP, sizeof(syn));
	syn.tcp.check = checksum_is_pending ? csum_reduce(pseudo) :
					      csum_fold(pseudo + csum_buffer(&syn, sizeof(syn)));
	return skb_trim(ctx, pkt->l4 + sizeof(syn)) && skb_write(ctx, pkt->l4, &syn, sizeof(syn));
}

PCHLB_GLOBAL bool HOOKED(write_syn_ip)(hook_ctx *ctx, const struct pchlb_tuple *client, bool v4)
{
	struct ip_fields ip = { .payload_len = sizeof(struct syn_segment),
				.proto = IPPROTO_TCP,
				.ttl = DEFAULT_TTL,
				.v4 = v4 };

	if (!client)
		return false;
	ip.src = client->src;
	ip.dst = client->dst;
	return write_ip(ctx, ETH_HLEN, &ip);
}

/* The backend for the next try, or 0 if the client must be told. */
static __always_inline __u32 backend_after(hook_ctx *ctx, const struct packet *pkt,
					   struct pchlb_nat *nat, enum rebuff rebuff)
{
	const struct pchlb_tuple *client = tuple_of(nat, false);
	__u32 line = directory_search(READ_ONCE(state.root), client->dst.halves[0],
				      client->dst.halves[1], client->proto,
				      bpf_ntohs(client->ports.dest));
	const struct pchlb_service *service = service_at(line);

	if (!service || !service->translation)
		return 0;
	if (rebuff == PORTS_TAKEN)
		return owner_flags(service, nat->lease.owner) ? pchlb_backend_of(nat->lease) : 0;
	if (HOOKED(is_from_backend)(ctx, nat, arrival_of(ctx, pkt)))
		note_refusal(nat, service);
	return next_backend(nat, service);
}

static __always_inline enum pchlb_reason start_over(struct packet *pkt, struct pchlb_nat *nat,
						    enum rebuff rebuff)
{
	pkt->retry = (struct retry){ .is_retry = true,
				     .is_from_host = nat->client_kind,
				     .has_moved = rebuff == PORTS_TAKEN,
				     .step = nat->syn.step };
	/* With a clash, it holds its port until the new translation has found another. */
	if (rebuff == PORTS_TAKEN)
		nat->seen[PCHLB_FROM_BACKEND] = PCHLB_SEEN_CLASH;
	else
		nat->lease.expires = 0;
	count(PCHLB_RETRIED);
	return RETRY;
}

/*
 * If the packet, which has @link, rebuffs a SYN, this makes the frame that SYN and returns RETRY.
 * Of the packet's fields, only the choice and those of the retry then hold.
 */
PCHLB_GLOBAL enum pchlb_reason HOOKED(retry_step)(hook_ctx *ctx, struct packet *pkt, int link)
{
	struct pchlb_nat *nat = pkt && link & 1 ? follow_link(pkt, link) : NULL;
	enum rebuff rebuff = nat ? HOOKED(rebuff_of)(ctx, pkt, nat) : NO_REBUFF;

	if (!nat || !rebuff || (HOOK_IS_TC && pkt->l3 != ETH_HLEN))
		return PCHLB_OK;
	pkt->flags |= PACKET_REPLY;
	if (!HOOK_IS_TC)
		return PCHLB_ASSISTED;
	if (!hook_is_local(ctx) && check_destination(ctx, pkt))
		return PCHLB_OTHER_HOST;
	/* One SYN must not become many without bound. A client that repeats it goes on from here.
	 */
	if (nat->syn.step && !limit_allows(LIMIT_RESETS, true))
		return PCHLB_TOO_MANY_RETRIES;
	pkt->choice = (struct pchlb_choice){ backend_after(ctx, pkt, nat, rebuff) };
	if (!pkt->choice.backend) {
		pkt->flags &= ~PACKET_REPLY;
		return PCHLB_OK;
	}
	if (!HOOKED(write_syn)(ctx, pkt, nat,
			       !(pkt->flags & PACKET_ICMP_ERROR) &&
				       HOOKED(checksum_is_pending)(ctx, pkt)) ||
	    !HOOKED(write_syn_ip)(ctx, tuple_of(nat, false), pkt->v4))
		return PCHLB_NO_ROOM;
	return start_over(pkt, nat, rebuff);
}

PCHLB_GLOBAL bool HOOKED(host_listens)(hook_ctx *ctx, const struct pchlb_nat *nat)
{
	const struct pchlb_tuple *reply = nat ? &nat->tuples[PCHLB_FROM_BACKEND] : NULL;

	return reply &&
	       has_socket(ctx, &reply->dst, &reply->src, reversed(reply->ports), PCHLB_TCP);
}

/*
 * For a SYN that has its translation. If it reaches a closed port of this host by way of loopback,
 * IPv4 sends no reset. So this looks for a server first, and may return RETRY with another backend.
 */
PCHLB_GLOBAL enum pchlb_reason HOOKED(avoid_closed_port)(hook_ctx *ctx, struct packet *pkt,
							 const struct pchlb_service *service)
{
	struct pchlb_nat *nat = pkt && goes_by_loopback(ctx, pkt) ? nat_at(pkt->nat) : NULL;
	__u32 next;

	if (!nat || !awaits_answer(nat) || !backend_is_this_host(pkt->choice.backend) ||
	    HOOKED(host_listens)(ctx, nat))
		return PCHLB_OK;
	note_refusal(nat, service);
	next = next_backend(nat, service);
	/* Only a SYN that comes straight from its client can be answered. It will come again. */
	if (!next)
		return hook_is_local(ctx) && nat->client_kind ? PCHLB_NO_BACKEND : PCHLB_OK;
	pkt->choice = (struct pchlb_choice){ next };
	pkt->flags &= ~PACKET_NAT;
	return start_over(pkt, nat, REFUSED);
}

#endif
