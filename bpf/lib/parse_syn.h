/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading the options of a SYN, and writing them again. */
#ifndef PCHLB_BPF_LIB_PARSE_SYN_H
#define PCHLB_BPF_LIB_PARSE_SYN_H

#include "abi/nat.h"
#include "parse.h"

#define MAX_SYN_OPTIONS 16

struct tcp_option {
	__u8 kind, len;
	__u8 value[2];
};

/* Reads the option at @off into @syn, and returns the offset of the next one. */
PCHLB_GLOBAL __u32 HOOKED(read_option)(hook_ctx *ctx, __u32 off, __u32 end, struct pchlb_syn *syn)
{
	const struct tcp_option *option = hook_header(ctx, off, 2);
	__u32 len;

	if (!option || !syn || off + 2 > end || option->kind == TCP_OPTION_END)
		return end;
	if (option->kind == TCP_OPTION_NOP)
		return off + 1;
	len = option->len;
	if (len < 2 || off + len > end)
		return end;
	if (option->kind == TCP_OPTION_SACK_PERMITTED) {
		syn->sack = true;
	} else if (option->kind == TCP_OPTION_MSS && len == 4) {
		option = hook_header(ctx, off, 4);
		if (option)
			syn->mss = min(option->value[0] << 8 | option->value[1], PCHLB_MAX_MSS);
	} else if (option->kind == TCP_OPTION_WINDOW_SCALE && len == 3) {
		option = hook_header(ctx, off, 3);
		if (option)
			syn->scale = min(option->value[0], TCP_MAX_WINDOW_SCALE) + 1;
	}
	return off + len;
}

PCHLB_GLOBAL int HOOKED(read_syn)(hook_ctx *ctx, const struct packet *pkt, struct pchlb_syn *syn)
{
	__u32 off;

	if (!pkt)
		return 0;
	off = pkt->l4 + sizeof(struct tcphdr);
	for (int i = 0; i < MAX_SYN_OPTIONS && off < pkt->l4 + pkt->l4_len; i++)
		off = HOOKED(read_option)(ctx, off, pkt->l4 + pkt->l4_len, syn);
	return 0;
}

#define SYN_OPTION_WORDS 3

static __always_inline void fill_syn_options(__be32 words[SYN_OPTION_WORDS], struct pchlb_syn syn)
{
	const __u32 nops = TCP_OPTION_NOP * 0x01010101;

	words[0] = bpf_htonl(syn.mss ? TCP_OPTION_MSS << 24 | 4 << 16 | syn.mss : nops);
	words[1] = bpf_htonl(syn.sack ? nops << 16 | TCP_OPTION_SACK_PERMITTED << 8 | 2 : nops);
	words[2] = bpf_htonl(syn.scale ? nops << 24 | TCP_OPTION_WINDOW_SCALE << 16 | 3 << 8 |
						 (syn.scale - 1) :
					 nops);
}

#endif
