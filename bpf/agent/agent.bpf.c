// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * The agent, on a backend: takes the tunnel off packets for its VIPs that come from its
 * balancers, and leaves all else alone.
 */
#include "lib/hook_tc.h"
#include "abi/agent.h"
#include "lib/headers.h"
#include "lib/notes.h"
#include "lib/parse_icmp.h"
#include "lib/parse_tunnel.h"
#include "lib/stats.h"
#include "ownership.h"
#include "pass_on.h"

struct pchlb_agent_state agent SEC(PCHLB_AGENT_STATE_MAP) = { .layout = PCHLB_AGENT_LAYOUT };

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PCHLB_AGENT_MAX_VIPS);
	__type(key, union pchlb_addr);
	__type(value, struct pchlb_agent_vip);
} pchlb_vips SEC(".maps");

/* The VIPs that were given as a prefix. No IPv6 prefix among them covers ::ffff:0:0/96. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PCHLB_AGENT_MAX_VIPS);
	__type(key, struct pchlb_prefix_key);
	__type(value, struct pchlb_agent_vip);
} pchlb_vip_nets SEC(".maps");

/* The value is the prefix's length, to tell an IPv6 prefix that covers ::ffff:0:0/96. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PCHLB_AGENT_MAX_PREFIXES);
	__type(key, struct pchlb_prefix_key);
	__type(value, __u32);
} pchlb_sources SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct pchlb_agent_refusals);
} pchlb_refusals SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, PCHLB_AGENT_VISITS);
	__type(key, __u32);
	__type(value, union pchlb_agent_visit);
} pchlb_visits SEC(".maps");

static __always_inline struct pchlb_prefix_key host_key(const union pchlb_addr *addr)
{
	struct pchlb_prefix_key key = { .bits = 128 };

	memcpy(key.bytes, addr->words, sizeof(key.bytes));
	return key;
}

static __always_inline bool is_allowed(const union pchlb_addr *addr)
{
	struct pchlb_prefix_key key = host_key(addr);
	const __u32 *bits = bpf_map_lookup_elem(&pchlb_sources, &key);

	return bits && (*bits >= 96 || !pchlb_addr_is_v4(addr));
}

static __always_inline struct pchlb_agent_vip *find_vip(const union pchlb_addr *addr)
{
	struct pchlb_prefix_key key = host_key(addr);

	return bpf_map_lookup_elem(&pchlb_vips, key.bytes) ?:
		       bpf_map_lookup_elem(&pchlb_vip_nets, &key);
}

static __always_inline int drop(enum pchlb_reason reason)
{
	count(reason);
	return HOOK_DROP;
}

static __always_inline bool is_tunnel(hook_ctx *ctx, const struct packet *outer)
{
	const struct udphdr *udp;

	if (outer->l3 != ETH_HLEN)
		return false;
	if (outer->proto != IPPROTO_UDP)
		return outer->proto == IPPROTO_IPIP || outer->proto == IPPROTO_IPV6;
	udp = hook_header(ctx, outer->l4, sizeof(*udp));
	return udp && bpf_ntohs(udp->dest) == agent.options.gue_port;
}

/* Tells pchlb_clamp() how much room the tunnel of a new connection leaves. */
PCHLB_GLOBAL int note_tunnel(hook_ctx *ctx, const struct packet *inner, __u32 tunnel_len)
{
	struct pchlb_agent_vip *vip = inner ? find_vip(&inner->dst) : NULL;
	__u32 mtu = agent.options.mtu;

	if (!vip)
		return 0;
	if (!mtu)
		bpf_check_mtu(ctx, 0, &mtu, 0, 0);
	if (mtu > tunnel_len && vip->inner_mtu != mtu - tunnel_len)
		vip->inner_mtu = mtu - tunnel_len;
	return 0;
}

/* Tells "pchlb doctor" which ports are balanced. It writes only every few seconds. */
static __always_inline void note_visit(const struct packet *inner)
{
	union pchlb_agent_visit new = { { bpf_ntohs(inner->ports.dest), inner->proto, inner->v4,
					  bpf_ktime_get_coarse_ns() >> PCHLB_VISIT_SHIFT } };
	__u32 place = (__u32) new.both % PCHLB_AGENT_VISITS;
	union pchlb_agent_visit *visit = bpf_map_lookup_elem(&pchlb_visits, &place);

	if (visit && visit->both != new.both)
		visit->both = new.both;
}

/* Finds the flow of TCP, UDP or an ICMP error about them. */
PCHLB_GLOBAL bool parse_flow(hook_ctx *ctx, struct packet *inner)
{
	struct icmp_hdr icmp;

	if (!inner || parse_extensions(ctx, inner) || inner->flags & PACKET_FRAGMENT)
		return false;
	if (icmp_kind(ctx, inner, &icmp) >= ICMP_KIND_ERROR)
		return HOOKED(adopt_quoted_flow)(ctx, inner);
	if (!pchlb_is_transport(inner->proto) || parse_transport(ctx, inner))
		return false;
	note_visit(inner);
	return true;
}

static __always_inline bool has_private_data(const struct packet *outer, const struct packet *inner)
{
	return outer->proto == IPPROTO_UDP && inner->l3 > hops_offset(outer);
}

/* Room is kept for as many hops as any later packet may list. */
static __always_inline __u32 longest_tunnel(const struct packet *outer, const struct packet *inner)
{
	if (!has_private_data(outer, inner))
		return inner->l3 - outer->l3;
	return hops_offset(outer) - outer->l3 +
	       pchlb_hops_len(pchlb_max_hops(outer->v4), outer->v4);
}

/* Returns HOOK_PASS for a packet that stays here. */
PCHLB_GLOBAL int second_chance(hook_ctx *ctx, const struct packet *outer,
			       const struct packet *inner)
{
	union pchlb_addr hop = {};
	struct hops_hdr hops;

	if (!outer || !inner || !hook_read(ctx, hops_offset(outer), &hops, sizeof(hops)) ||
	    hops.next >= hops.count || belongs_here(ctx, inner))
		return HOOK_PASS;
	if (hops.type != HOPS_TYPE(outer->v4) ||
	    hops_offset(outer) + pchlb_hops_len(hops.count, outer->v4) > inner->l3)
		return drop(PCHLB_BAD_HOP);
	hops.next = skip_own_hops(ctx, outer, hops.next, hops.count);
	if (hops.next == hops.count)
		return HOOK_PASS;
	if (!read_hop(ctx, outer, hops.next, &hop) || !is_allowed(&hop) ||
	    !readdress(ctx, outer, &hop, hops.next + 1))
		return drop(PCHLB_BAD_HOP);
	count(PCHLB_PASSED_ON);
	return (int)bpf_redirect_neigh(ctx->ifindex, NULL, 0, 0);
}

/* Carries a congestion mark from the outer header to the inner (RFC 6040, figure 4). */
static __always_inline enum pchlb_reason merge_ecn(hook_ctx *ctx, const struct packet *outer,
						   const struct packet *inner)
{
	__u8 from = outer->tos & ECN_MASK, to = inner->tos & ECN_MASK;
	__be16 before, after;

	if (from == ECN_CE && to == ECN_NOT_ECT)
		return PCHLB_BAD_ECN;
	if (from == to || (from != ECN_CE && !(from == ECN_ECT_1 && to == ECN_ECT_0)))
		return PCHLB_OK;
	if (!hook_read(ctx, inner->l3, &before, sizeof(before)))
		return PCHLB_TRUNCATED;
	after = before ^ bpf_htons((from ^ to) << (inner->v4 ? 0 : 4));
	if (inner->v4 && bpf_l3_csum_replace(ctx, inner->l3 + offsetof(struct iphdr, check), before,
					     after, sizeof(after)))
		return PCHLB_NO_ROOM;
	if (bpf_skb_store_bytes(ctx, inner->l3, &after, sizeof(after),
				inner->v4 ? 0 : BPF_F_RECOMPUTE_CSUM))
		return PCHLB_NO_ROOM;
	return PCHLB_OK;
}

static __always_inline enum pchlb_reason unwrap(hook_ctx *ctx, const struct packet *outer,
						const struct packet *inner)
{
	__be16 proto = ip_ethertype(inner->v4);
	int len = inner->l3 - outer->l3;

	/*
	 * Before Linux 6.3, only this helper tells the stack of another family. It also resizes
	 * the outer header, which is about to go anyway.
	 */
	if (inner->v4 != outer->v4) {
		if (bpf_skb_change_proto(ctx, proto, 0) ||
		    bpf_skb_store_bytes(ctx, offsetof(struct ethhdr, h_proto), &proto,
					sizeof(proto), 0))
			return PCHLB_NO_ROOM;
		len += (int)(ip_header_len(inner->v4) - ip_header_len(outer->v4));
	}
	if (bpf_skb_adjust_room(ctx, -len, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO))
		return PCHLB_NO_ROOM;
	/* The NIC's hash is of the tunnel. RPS and RFS should see the flow. */
	bpf_set_hash_invalid(ctx);
	return PCHLB_OK;
}

PCHLB_GLOBAL enum pchlb_reason check_ip(hook_ctx *ctx, const struct packet *pkt)
{
	return pkt ? check_network(ctx, pkt) : PCHLB_INTERNAL;
}

/* The lengths in a GSO packet may be too short for it, as they have 16 bits. */
PCHLB_GLOBAL enum pchlb_reason check_tunnel(hook_ctx *ctx, struct packet *outer,
					    const struct packet *inner)
{
	if (!outer || !inner || hook_gso_size(ctx))
		return PCHLB_OK;
	if (inner->l3 + inner->len > outer->l3 + outer->len)
		return PCHLB_TRUNCATED;
	return outer->proto == IPPROTO_UDP ? parse_transport(ctx, outer) : PCHLB_OK;
}

/* Leaves a note for "pchlb doctor", which then can name the source that is missing. */
static __always_inline bool admit_source(const union pchlb_addr *source)
{
	__u32 key = 0;
	struct pchlb_agent_refusals *refusals = bpf_map_lookup_elem(&pchlb_refusals, &key);
	bool allowed = is_allowed(source);

	if (refusals && !allowed) {
		refusals->source = *source;
		refusals->count++;
	} else if (refusals && refusals->count) {
		refusals->count = 0;
	}
	return allowed;
}

SEC("tc")
int pchlb_agent(struct __sk_buff *ctx)
{
	struct packet outer = {}, inner = {};
	enum pchlb_reason reason;

	if ((ctx->pkt_type != PACKET_HOST && !has_note(ctx, NOTE_OWN_TUNNEL)) ||
	    !parse_network(ctx, &outer) || !is_tunnel(ctx, &outer) ||
	    !HOOKED(parse_tunnel)(ctx, &outer, &inner) || !find_vip(&inner.dst))
		return HOOK_PASS;
	if (!admit_source(&outer.src))
		return drop(PCHLB_BAD_SOURCE);
	reason = check_ip(ctx, &outer);
	if (!reason)
		reason = check_ip(ctx, &inner);
	if (!reason)
		reason = check_tunnel(ctx, &outer, &inner);
	if (reason)
		return drop(reason);
	if (parse_flow(ctx, &inner)) {
		int verdict = HOOK_PASS;

		if (packet_opens(&inner))
			note_tunnel(ctx, &inner, longest_tunnel(&outer, &inner));
		if (has_private_data(&outer, &inner))
			verdict = packet_opens(&inner) ? note_syn(&inner) :
							 second_chance(ctx, &outer, &inner);
		if (verdict != HOOK_PASS)
			return verdict;
	}
	reason = merge_ecn(ctx, &outer, &inner);
	if (!reason)
		reason = unwrap(ctx, &outer, &inner);
	if (reason)
		return drop(reason);
	count(PCHLB_DECAPSULATED);
	set_note(ctx, NOTE_UNWRAPPED);
	return HOOK_PASS;
}

struct mss_option {
	__u8 kind, len;
	__be16 mss;
};

/*
 * The size of a client's segments follows the MSS in the backend's SYN-ACK, which never passes the
 * balancer. Lowering it here lets uploads fit the tunnel even where ICMP is filtered.
 */
static __always_inline void clamp_mss(hook_ctx *ctx, const struct packet *pkt,
				      const struct pchlb_agent_vip *vip)
{
	struct mss_option option;
	__u32 off, headers;
	__be16 mss;

	headers = ip_header_len(pkt->v4) + sizeof(struct tcphdr);
	/* Linux puts this option first, unless the connection is signed and must not be changed. */
	off = pkt->l4 + sizeof(struct tcphdr);
	if (vip->inner_mtu <= headers || pkt->l4_len == sizeof(struct tcphdr) ||
	    !hook_read(ctx, off, &option, sizeof(option)) || option.kind != TCP_OPTION_MSS ||
	    bpf_ntohs(option.mss) <= vip->inner_mtu - headers)
		return;
	mss = bpf_htons(vip->inner_mtu - headers);
	if (!bpf_skb_store_bytes(ctx, off + offsetof(struct mss_option, mss), &mss, sizeof(mss),
				 0)) {
		bpf_l4_csum_replace(ctx, pkt->l4 + offsetof(struct tcphdr, check), option.mss, mss,
				    sizeof(mss));
		count(PCHLB_MSS_CLAMPED);
	}
}

/* At egress. */
SEC("tc")
int pchlb_clamp(struct __sk_buff *ctx)
{
	const struct pchlb_agent_vip *vip;
	struct packet pkt = {};

	if (!parse_network(ctx, &pkt) || pkt.proto != IPPROTO_TCP || !packet_is_plain(&pkt) ||
	    parse_transport(ctx, &pkt) || !(pkt.tcp_flags & (TCP_SYN | TCP_FIN)))
		return HOOK_PASS;
	vip = find_vip(&pkt.src);
	if (!vip)
		return HOOK_PASS;
	note_boundary(ctx, &pkt);
	if (pkt.tcp_flags & TCP_SYN && !ctx->gso_size)
		clamp_mss(ctx, &pkt, vip);
	return HOOK_PASS;
}
