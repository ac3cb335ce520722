/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The kernel's interface, and the wire formats that its exported headers leave out. */
#ifndef PCHLB_BPF_LIB_KERNEL_H
#define PCHLB_BPF_LIB_KERNEL_H

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>
#include <linux/tcp.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "base.h"

#define AF_INET 2
#define AF_INET6 10
#define LOOPBACK_IFINDEX 1

#define IPV4_PLAIN_START 0x45 /* the version, and a header with no options */
#define IP_DF 0x4000
#define IP_MF 0x2000
#define IP_OFFSET 0x1fff
#define IP_MAX_LEN 0xffff
#define IP6_MF 1
#define IP6_OFFSET 0xfff8
#define DEFAULT_TTL 64

#define TCP_LENGTH_AT 12
#define TCP_FLAGS_AT 13
#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10

#define TCP_OPTION_END 0
#define TCP_OPTION_NOP 1
#define TCP_OPTION_MSS 2
#define TCP_OPTION_WINDOW_SCALE 3
#define TCP_OPTION_SACK_PERMITTED 4
#define TCP_MAX_WINDOW_SCALE 14

#define ECN_MASK 3
#define ECN_NOT_ECT 0
#define ECN_ECT_1 1
#define ECN_ECT_0 2
#define ECN_CE 3

#define MAX_VLAN_TAGS 2
#define VLAN_ID_MASK 0xfff

struct vlan_hdr {
	__be16 tci;
	__be16 proto;
};

/* ICMP and ICMPv6 alike. */
struct icmp_hdr {
	__u8 type;
	__u8 code;
	__u16 check;
	__be32 data;
};

#define ICMP_ECHO_REPLY 0
#define ICMP_UNREACHABLE 3
#define ICMP_UNREACHABLE_PORT 3
#define ICMP_UNREACHABLE_TOO_BIG 4
#define ICMP_ECHO 8
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
#define ICMP6_UNREACHABLE 1
#define ICMP6_UNREACHABLE_PORT 4
#define ICMP6_TOO_BIG 2
#define ICMP6_TIME_EXCEEDED 3
#define ICMP6_PARAMETER_PROBLEM 4
#define ICMP6_ECHO 128
#define ICMP6_ECHO_REPLY 129
#define ICMP6_ROUTER_SOLICITATION 133
#define ICMP6_SOLICITATION 135
#define ICMP6_REDIRECT 137
#define IPV4_MIN_REASSEMBLY 576

/* Variant 0 of draft-ietf-intarea-gue. */
struct gue_hdr {
	__u8 words; /* that follow this header; the top three bits are 0 for data */
	__u8 proto;
	__be16 flags;
};

#define GUE_WORDS_MASK 0x1f

/* GUE's private data as glb-director documents it, with a second type for IPv6. Hops follow. */
struct hops_hdr {
	__be16 type;
	__u8 next;
	__u8 count;
};

#define HOPS_TYPE(v4) ((v4) ? 0 : bpf_htons(1))

struct frag_hdr {
	__u8 nexthdr;
	__u8 reserved;
	__be16 frag_off;
	__be32 id;
};

static __always_inline __u32 ip_header_len(bool v4)
{
	return v4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr);
}

/*
 * The verifier refuses to add an offset to a packet pointer unless it knows a bound for it, so
 * offsets are masked with this. No header that the programs read starts that far into a frame.
 */
#define HOOK_MAX_OFFSET 0x7ff

/*
 * Reads ctx->data or ctx->data_end. The fields have 32 bits in C, and the verifier rewrites the
 * load into one of a 64-bit pointer. clang does not know that. It may copy the value with a 32-bit
 * move, which destroys the pointer, or add the field's offset to ctx first, which the verifier
 * refuses.
 */
#define ctx_pointer(ctx, field)                                                 \
	({                                                                      \
		void *pointer;                                                  \
		asm volatile("%0 = *(u32 *)(%1 + %2)"                           \
			     : "=r"(pointer)                                    \
			     : "r"(ctx), "i"(offsetof(typeof(*(ctx)), field))); \
		pointer;                                                        \
	})

/*
 * Hides from the verifier what a variable of up to 32 bits holds, by swapping its bytes twice. The
 * verifier checks what follows once for each thing that it has learnt of a variable on its ways
 * there. After this, those ways are alike.
 */
#define forget(variable)                                         \
	({                                                       \
		__u64 value = variable;                          \
		asm("%0 = be32 %0\n%0 = be32 %0" : "+r"(value)); \
		variable = value;                                \
	})

/*
 * Use this between testing a map lookup's result for NULL and taking the address of a field in it.
 * Otherwise clang may add the field's offset first and test afterwards, and the verifier allows no
 * arithmetic on a pointer that may be NULL.
 */
#define keep_null_check(pointer) barrier_var(pointer)

/* BPF has no instruction for this, but the CPU goes on past a load whose result is not used. */
#define prefetch(pointer) ((void)*(const volatile __u8 *)(pointer))

/* To or from an IPv6 header. An assignment would take four loads and four stores. */
static __always_inline void copy_address(void *to, const void *from)
{
	((__u64 *)to)[0] = ((const __u64 *)from)[0];
	((__u64 *)to)[1] = ((const __u64 *)from)[1];
}

#define memcpy __builtin_memcpy
#define memset __builtin_memset

/*
 * Returns @len, which the caller has checked to be from 1 to @most, a power of two. A helper's
 * length argument needs bounds that the verifier knows. clang often compares one register and
 * passes a copy made earlier, and Linux 6.1 then knows nothing about the copy. A mask cannot be
 * lost so.
 */
static __always_inline __u64 bounded(__u64 len, __u64 most)
{
	len--;
	barrier_var(len);
	return (len & (most - 1)) + 1;
}

/* All ones if the two are equal, or else 0. BPF has no conditional move, and this has no branch. */
static __always_inline __u64 mask_if_equal(__u64 a, __u64 b)
{
	__u64 difference = a ^ b, less_one = difference - 1;

	opaque(less_one); /* or clang turns this back into a comparison */
	return (__s64)(less_one & ~difference) >> 63;
}

char LICENSE[] SEC("license") __weak = "Dual BSD/GPL";

#endif
