/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* From an address, a protocol and a port to a service. abi/service.h describes the directory. */
#ifndef PCHLB_BPF_LOOKUP_SERVICE_H
#define PCHLB_BPF_LOOKUP_SERVICE_H

#include "balancer/core/maps.h"

/*
 * Whether the filter shows that the header at @ip is that of TCP or UDP for no VIP. ICMP for this
 * host matters all the same, as it may tell the MTU of a tunnel's path.
 */
static __always_inline bool is_for_no_vip(const void *ip, const bool v4)
{
	/* The header ends with the destination. Of an IPv4 address, only the last word is read. */
	const union pchlb_addr *dst = ip + ip_header_len(v4) - sizeof(*dst);

	return unlikely(!state.vip_filter.may_be_vip[v4][pchlb_filter_index(dst, v4)]) &&
	       pchlb_is_transport(v4 ? ((const struct iphdr *)ip)->protocol :
				       ((const struct ipv6hdr *)ip)->nexthdr);
}

/* The host bits of the family's prefixes, as @index counts from the longest; then 0. */
static __always_inline __u8 prefix_size(__u64 root, bool v4, __u32 index)
{
	/* The empty directory has nothing before it, and a word outside the arena reads as 0. */
	return pchlb_word((__u32)root - PCHLB_SIZES_LINES, (v4 ? 0 : PCHLB_V4_SIZES) + index);
}

/*
 * A whole search walks two chains of buckets for the address itself, and then two for each size of
 * prefix. The first of the two is that of the packet's port, and the second that of the ranges.
 */
struct search {
	union pchlb_addr vip; /* with its @host_bits cleared */
	__u64 root;
	__u32 probe; /* in the present chain */
	__u32 found;
	__u16 port;
	__u8 proto;
	__u8 host_bits;
	__u8 chain;
};

/* Returns whether there is none. */
static __always_inline bool next_chain(struct search *search)
{
	search->probe = 0;
	if (++search->chain % 2)
		return false;
	search->host_bits =
		prefix_size(search->root, pchlb_addr_is_v4(&search->vip), search->chain / 2 - 1);
	search->vip = pchlb_addr_network(&search->vip, search->host_bits);
	return !search->host_bits;
}

/* Looks at one bucket. Returns whether the search is over. */
static __always_inline bool try_next_bucket(struct search *search)
{
	bool of_ranges = search->chain % 2;
	__u64 hash =
		pchlb_directory_hash(&search->vip, search->host_bits, of_ranges ? 0 : search->proto,
				     of_ranges ? 0 : search->port);
	__u32 bucket = pchlb_word(search->root, (pchlb_directory_home(hash) + search->probe++) &
							search->root >> 32);
	const struct pchlb_service *entry = service_at(bucket ^ pchlb_directory_tag(hash));

	if (!bucket)
		return next_chain(search);
	if (!entry || !pchlb_service_matches(entry, &search->vip, search->host_bits, search->proto,
					     search->port))
		return false;
	if (entry->proto || !search->found)
		search->found = entry->line;
	return entry->proto == search->proto;
}

/*
 * This must be a global function, which the verifier checks once, with nothing known about *search.
 * Linux 6.1 follows only the first round of bpf_loop(), and deletes the code that this round does
 * not reach. Linux 6.12 follows rounds until their states repeat, and may give up before they do.
 */
PCHLB_GLOBAL int advance_search(struct search *search)
{
	return !search || try_next_bucket(search);
}

static long search_step(__u32 step, struct search *search)
{
	return !!advance_search(search); /* the verifier wants proof that it is 0 or 1 */
}

#define MAX_SEARCH_STEPS (1 << 20) /* an empty bucket ends each chain long before */

/*
 * The line of the most specific service that matches. If none does, it is that of the own entry of
 * the VIP or of its longest prefix, or 0. With the protocol 0, no service matches.
 */
PCHLB_GLOBAL __u32 directory_search(__u64 root, __u64 vip_0, __u64 vip_1, __u8 proto, __u16 port)
{
	struct search search = {
		.vip.halves = { vip_0, vip_1 }, .root = root, .port = port, .proto = proto
	};

	bpf_loop(MAX_SEARCH_STEPS, search_step, &search, 0);
	return search.found;
}

static __always_inline __u32 search_service(const struct packet *pkt)
{
	return directory_search(READ_ONCE(state.root), pkt->dst.halves[0], pkt->dst.halves[1],
				pkt->proto, bpf_ntohs(pkt->ports.dest));
}

/* The service on the packet's own VIP and port, if it is in its first bucket; or else NULL. */
static __always_inline const struct pchlb_service *find_usual_service(const struct packet *pkt)
{
	__u16 port = bpf_ntohs(pkt->ports.dest);
	__u64 hash = pchlb_directory_hash(&pkt->dst, 0, pkt->proto, port);
	__u64 root = READ_ONCE(state.root);
	const struct pchlb_service *service =
		service_at(pchlb_word(root, pchlb_directory_home(hash) & root >> 32) ^
			   pchlb_directory_tag(hash));

	if (likely(service) && likely(pchlb_addr_equal(&service->vip, &pkt->dst)) &&
	    likely(service->port_min == port) &&
	    likely(__le16_to_cpu(service->scope) == pchlb_scope(pkt->proto, 0)))
		return service;
	return NULL;
}

/*
 * Tries the first two buckets of a chain, which nearly always settles it, as the directory is at
 * most a quarter full. Returns the entry that matches, or else sets whether the chain has @ended.
 */
static __always_inline const struct pchlb_service *try_chain(const struct search *search,
							     __u64 hash, bool *ended)
{
	__u32 home = pchlb_directory_home(hash), mask = search->root >> 32;
	__u32 tag = pchlb_directory_tag(hash);
	/* With another tag, this is too large to be a line. In an empty bucket, it is the tag. */
	__u32 line = pchlb_word(search->root, home & mask) ^ tag;
	const struct pchlb_service *service = service_at(line);

	if (unlikely(!service) && line != tag) {
		line = pchlb_word(search->root, (home + 1) & mask) ^ tag;
		service = service_at(line);
	}
	if (likely(service) &&
	    likely(pchlb_service_matches(service, &search->vip, search->host_bits, search->proto,
					 search->port)))
		return service;
	*ended = line == tag;
	return NULL;
}

/*
 * Tries both chains of one size. Returns the service, or else sets whether there is surely
 * @nothing.
 */
static __always_inline const struct pchlb_service *try_size(const struct search *search,
							    bool *nothing)
{
	const struct pchlb_service *service = try_chain(
		search,
		pchlb_directory_hash(&search->vip, search->host_bits, search->proto, search->port),
		nothing);

	if (likely(service) || unlikely(!*nothing))
		return service;
	*nothing = false;
	service = try_chain(search, pchlb_directory_hash(&search->vip, search->host_bits, 0, 0),
			    nothing);
	return service && service->proto ? service : NULL;
}

#define NEEDS_SEARCH (~0U)

/* For an address with no entry of its own: what directory_search() finds, or NEEDS_SEARCH. */
PCHLB_GLOBAL __u32 try_longest_prefix(__u64 root, __u64 vip_0, __u64 vip_1, __u8 proto, __u16 port)
{
	struct search search = {
		.vip.halves = { vip_0, vip_1 }, .root = root, .port = port, .proto = proto
	};
	const struct pchlb_service *service;
	bool v4 = pchlb_addr_is_v4(&search.vip), nothing = false;

	search.host_bits = prefix_size(root, v4, 0);
	search.vip = pchlb_addr_network(&search.vip, search.host_bits);
	service = try_size(&search, &nothing);
	if (service)
		return service->line;
	return nothing && !prefix_size(root, v4, 1) ? 0 : NEEDS_SEARCH;
}

/* What search_service() finds, or NULL: not ours. Most packets are spared that call. */
static __always_inline const struct pchlb_service *find_service(const struct packet *pkt)
{
	const struct search search = { .vip = pkt->dst,
				       .root = READ_ONCE(state.root),
				       .port = bpf_ntohs(pkt->ports.dest),
				       .proto = pkt->proto };
	__u32 line = NEEDS_SEARCH;
	bool nothing = false;
	const struct pchlb_service *service = try_size(&search, &nothing);

	if (likely(service) || (likely(nothing) && likely(!prefix_size(search.root, pkt->v4, 0))))
		return service;
	if (nothing)
		line = try_longest_prefix(search.root, search.vip.halves[0], search.vip.halves[1],
					  search.proto, search.port);
	service = service_at(line == NEEDS_SEARCH ? search_service(pkt) : line);
	/* The line is tested only after it has become a pointer, for the reason given below. */
	return service && service->line ? service : NULL;
}

/*
 * The arena's empty line, which stands for no service.
 *
 * The verifier checks all that follows a lookup again for each range of lines that it may give. So
 * this takes its 0 from memory, and then has the same range as any other result.
 */
static __always_inline const struct pchlb_service *no_service(void)
{
	return service_at(pchlb_word(0, 0));
}

/* The line of the own entry of the VIP or of its longest prefix, or 0 if the address is no VIP. */
static __always_inline __u32 find_vip(const union pchlb_addr *vip)
{
	return directory_search(READ_ONCE(state.root), vip->halves[0], vip->halves[1], 0, 0);
}

/* For the @source that the kernel has chosen towards backend @id. See user/control/source.h. */
PCHLB_GLOBAL int avoid_vip(__u32 id, union pchlb_addr *source)
{
	const struct pchlb_backend *backend = backend_at(id);

	if (backend && source && find_vip(source) && pchlb_addr_is_set(&backend->source))
		*source = backend->source;
	return 0;
}

#endif
