/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Everything that the programs count by name. The enum, the names that the command prints and
 * their explanations all come from these lists. Positions are part of the map layout: append.
 */
#ifndef PCHLB_ABI_REASONS_H
#define PCHLB_ABI_REASONS_H

#include "base.h"

/* clang-format off */
#define PCHLB_REASONS(DROP, EVENT) \
	DROP(TRUNCATED, "truncated", "shorter than its headers say") \
	DROP(MALFORMED, "malformed", "an impossible header field or a bad IPv4 header checksum") \
	DROP(HEADER_CHAIN, "header-chain", "IPv6 extension headers cut short or too long") \
	DROP(NO_SERVICE, "no-service", "sent to a VIP, but to none of its services") \
	DROP(NO_BACKEND, "no-backend", "the service has no available backend") \
	DROP(NO_ROUTE, "no-route", "no route to the backend") \
	DROP(NOT_ON_LINK, "not-on-link", "a dsr backend is behind a router") \
	DROP(NO_SOURCE, "no-source", "no source address towards the backend; run 'pchlb service set'") \
	DROP(FORWARDING_OFF, "forwarding-off", \
	     "route lookups need the sysctl net.ipv4.conf.lo.forwarding=1, or that of ipv6") \
	DROP(TOO_BIG, "too-big", "too big for the path to the backend; the sender is told") \
	DROP(TOO_BIG_NO_DF, "too-big-no-df", "too big, without DF, and cannot be fragmented") \
	DROP(ORPHAN_FRAGMENT, "orphan-fragment", "a fragment that came before the first one") \
	DROP(NO_ROOM, "no-room", "the kernel could not resize the packet, or a new flow has just taken its translation") \
	DROP(INTERNAL, "internal", "the maps contradict each other") \
	DROP(NAT_FULL, "nat-full", "all translations are in use; raise --max-nat-flows") \
	DROP(NO_PORT, "no-port", "no source port towards the backend is free") \
	DROP(BAD_SOURCE, "bad-source", "agent: a tunnel packet for a VIP from outside --from") \
	DROP(BAD_ECN, "bad-ecn", "agent: congestion is signalled on a packet that is not ECN-capable") \
	DROP(BAD_HOP, "bad-hop", "agent: the next hop is outside --from, or the list is malformed") \
	EVENT(FLOW_TABLE_FULL, "flow-table-full", "a flow found no room, and went by the hash alone") \
	EVENT(FLOW_MOVED, "flow-moved", "a tracked flow left a backend that is down or removed") \
	EVENT(HOPS_LISTED, "hops-listed", "sent with the backends that may have held it before") \
	EVENT(PASSED_ON, "passed-on", "agent: not a connection of this host, so sent to the next hop") \
	EVENT(BACKUP, "backup", "sent to a backup backend") \
	EVENT(WHEN_EMPTY_ANY, "when-empty-any", "sent to an unavailable backend, as asked") \
	EVENT(FALLBACK, "fallback", "ran out of probes and used the fallback") \
	EVENT(ASSISTED, "assisted", "punted by XDP to the program at tc") \
	EVENT(UNRESOLVED, "unresolved", "queued by the kernel while it resolves the next hop") \
	EVENT(STALE_ROUTE, "stale-route", \
	      "kept an old next hop, as the sysctl forwarding is 0 on lo") \
	EVENT(ICMP_SENT, "icmp-sent", "answered with an ICMP error") \
	EVENT(RESET_SENT, "reset-sent", "answered with a TCP reset") \
	EVENT(PING_ANSWERED, "ping-answered", "an echo request to a VIP") \
	EVENT(RATE_LIMITED, "rate-limited", "not answered, because too many were") \
	EVENT(ICMP_RELAYED, "icmp-relayed", "an ICMP error sent on to the backend of its flow") \
	EVENT(MTU_LEARNED, "mtu-learned", "a router before a backend found the tunnel too big") \
	EVENT(SPLIT, "split", "too big and without DF, so cut into fragments") \
	EVENT(TRACE_LOST, "trace-lost", "'pchlb trace' did not keep up") \
	EVENT(DECAPSULATED, "decapsulated", "agent: unwrapped and given to this host") \
	EVENT(MSS_CLAMPED, "mss-clamped", "agent: a SYN-ACK now leaves room for the tunnel") \
	DROP(TTL_EXPIRED, "ttl-expired", "its TTL ran out, as in a loop or a traceroute; the sender is told") \
	DROP(UNSUPPORTED_ROUTE, "unsupported-route", \
	     "the route is of a kind that pchlb cannot follow; 'pchlb doctor' names it") \
	EVENT(OTHER_HOST, "other-host", "left alone, because the frame is for another MAC address") \
	EVENT(POSTPONED, "postponed", \
	      "the flow table had no room, so it went as before the change") \
	EVENT(CLIENT_TABLE_FULL, "client-table-full", \
	      "persistence: a client found no room, and went by the hash alone") \
	DROP(NOT_ALLOWED, "not-allowed", "the client is in none of the service's 'allow' prefixes") \
	EVENT(FROM_PEER, "from-peer", "another balancer chose this host, so it was served here") \
	EVENT(QUIC_MALFORMED, "quic-malformed", "quic: the header is cut short or impossible, so its id was ignored") \
	EVENT(QUIC_UNKNOWN_ID, "quic-unknown-id", "quic: the connection id names no backend that is alive") \
	EVENT(QUIC_REBOUND, "quic-rebound", "quic: a learnt id kept a connection whose client's address changed") \
	EVENT(QUIC_TABLE_FULL, "quic-table-full", "quic: a connection id found no room, and was not learnt") \
	EVENT(NAT_EVICTED, "nat-evicted", \
	      "a handshake, a waiting query or a half-closed flow lost its translation to a new flow") \
	EVENT(RETRIED, "retried", "a backend refused a SYN, which was sent to another backend or from another port") \
	DROP(TOO_MANY_RETRIES, "too-many-retries", \
	     "a refusal, while backends refuse too many SYNs to try them all; the client repeats its SYN") \
	DROP(ENDED, "ended", "its backend was taken down or removed, so the connection is reset") \
	DROP(FULL, "backends-full", "every available backend has reached its max-connections") \
	EVENT(OVER_LIMIT, "over-limit", "every backend has reached its max-connections, and when-empty is any")

#define PCHLB_REASON_ENUM(id, name, text) PCHLB_##id,
enum pchlb_reason {
	PCHLB_OK,
	PCHLB_REASONS(PCHLB_REASON_ENUM, PCHLB_REASON_ENUM)
	PCHLB_REASON_COUNT
};
/* clang-format on */

/* Room in the maps, so that a new reason does not change their layout. */
#define PCHLB_REASON_ROOM 64
_Static_assert(PCHLB_REASON_COUNT <= PCHLB_REASON_ROOM, "the reasons fit their map");

struct pchlb_stats {
	__u64 reasons[PCHLB_REASON_ROOM];
};

#endif
