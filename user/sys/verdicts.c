// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <linux/pkt_cls.h>

#include "system.h"
#include "verdicts.h"

#define REGISTERS 16 /* all that an instruction can name */

/* Loops need a few passes. A program that needs more is not judged. */
#define MAX_PASSES 16

/* For each register before an instruction, the verdicts that its value may stand for. */
struct registers {
	uint8_t verdicts[REGISTERS];
	bool reached;
};

struct walk {
	const struct bpf_insn *code;
	struct registers *before;
	size_t count;
	bool again; /* a backward jump has brought something new */
	unsigned int verdicts;
};

static uint8_t verdict_of(int32_t value)
{
	switch (value) {
	case TC_ACT_OK:
	case TC_ACT_REDIRECT:
		return VERDICT_TAKE;
	case TC_ACT_SHOT:
		return VERDICT_DROP;
	case TC_ACT_STOLEN:
	case TC_ACT_TRAP:
		return VERDICT_TAKE | VERDICT_NEXT; /* a filter heeds these, and tcx does not */
	default:
		return VERDICT_NEXT;
	}
}

/* Continues @distance instructions past the one after @from. */
static void go_on(struct walk *walk, size_t from, int32_t distance, const struct registers *now)
{
	size_t to = from + 1 + distance;
	struct registers old;

	if (to >= walk->count) {
		walk->verdicts = VERDICT_ANY;
		return;
	}
	old = walk->before[to];
	walk->before[to].reached = true;
	for (int i = 0; i < REGISTERS; i++)
		walk->before[to].verdicts[i] |= now->verdicts[i];
	walk->again |= to <= from && memcmp(&old, &walk->before[to], sizeof(old)) != 0;
}

static void follow_jump(struct walk *walk, size_t at, struct registers *now)
{
	const struct bpf_insn *insn = &walk->code[at];

	switch (BPF_OP(insn->code)) {
	case BPF_EXIT:
		walk->verdicts |= now->verdicts[BPF_REG_0];
		break;
	case BPF_CALL:
		memset(now->verdicts, VERDICT_ANY, BPF_REG_6);
		go_on(walk, at, 0, now);
		break;
	case BPF_JA:
		if (BPF_SRC(insn->code) == BPF_X) /* to an address in a register */
			walk->verdicts = VERDICT_ANY;
		go_on(walk, at, BPF_CLASS(insn->code) == BPF_JMP ? insn->off : insn->imm, now);
		break;
	default:
		go_on(walk, at, insn->off, now);
		go_on(walk, at, 0, now);
	}
}

/* Only constants and copies of them are followed. Any other result may be any verdict. */
static uint8_t result_of(const struct bpf_insn *insn, const struct registers *now)
{
	switch (insn->code) {
	case BPF_ALU | BPF_MOV | BPF_K:
	case BPF_ALU64 | BPF_MOV | BPF_K:
		return verdict_of(insn->imm);
	case BPF_LD | BPF_DW | BPF_IMM:
		return insn->src_reg ? VERDICT_ANY : verdict_of(insn->imm);
	case BPF_ALU | BPF_MOV | BPF_X:
	case BPF_ALU64 | BPF_MOV | BPF_X:
		return insn->off ? VERDICT_ANY : now->verdicts[insn->src_reg];
	default:
		return VERDICT_ANY;
	}
}

static void follow(struct walk *walk, size_t at)
{
	const struct bpf_insn *insn = &walk->code[at];
	struct registers now = walk->before[at];

	switch (BPF_CLASS(insn->code)) {
	case BPF_JMP:
	case BPF_JMP32:
		follow_jump(walk, at, &now);
		return;
	case BPF_ST:
	case BPF_STX:
		if (BPF_MODE(insn->code) == BPF_ATOMIC && insn->imm & BPF_FETCH)
			now.verdicts[BPF_REG_0] = now.verdicts[insn->src_reg] = VERDICT_ANY;
		else if (BPF_MODE(insn->code) == BPF_ATOMIC && insn->imm > UINT8_MAX)
			now.verdicts[insn->dst_reg] = VERDICT_ANY; /* it may be an ordered load */
		break;
	default:
		now.verdicts[insn->dst_reg] = result_of(insn, &now);
	}
	/* A constant of 64 bits takes the room of two instructions. */
	go_on(walk, at, insn->code == (BPF_LD | BPF_DW | BPF_IMM), &now);
}

static unsigned int verdicts_of_code(const struct bpf_insn *code, size_t count)
{
	struct registers *before __free = allocate(count, sizeof(*before));
	struct walk walk = { code, before, count };

	memset(before->verdicts, VERDICT_ANY, REGISTERS);
	before->reached = true;
	for (int pass = 0; pass < MAX_PASSES; pass++) {
		walk.again = false;
		for (size_t at = 0; at < count; at++)
			if (before[at].reached)
				follow(&walk, at);
		if (!walk.again)
			return walk.verdicts;
	}
	return VERDICT_ANY;
}

/*
 * A tail call lets another program decide. The kernel may hide which function a call is for, so we
 * look for the kind of map that a tail call needs.
 */
static bool may_tail_call(int fd, __u32 map_count)
{
	__u32 *ids __free = allocate(map_count + 1, sizeof(*ids));
	struct bpf_prog_info info = { .nr_map_ids = map_count, .map_ids = (uintptr_t)ids };
	__u32 len = sizeof(info);

	if (bpf_obj_get_info_by_fd(fd, &info, &len))
		return true;
	for (__u32 i = 0; i < map_count; i++) {
		int map_fd __cleanup(close_fd) = bpf_map_get_fd_by_id(ids[i]);
		struct bpf_map_info map = {};

		len = sizeof(map);
		if (map_fd < 0 || bpf_obj_get_info_by_fd(map_fd, &map, &len) ||
		    map.type == BPF_MAP_TYPE_PROG_ARRAY)
			return true;
	}
	return false;
}

unsigned int verdicts_of_program(int fd)
{
	struct bpf_insn *code __free = NULL;
	struct bpf_prog_info info = {};
	__u32 len = sizeof(info), bytes;

	if (bpf_obj_get_info_by_fd(fd, &info, &len) || !info.xlated_prog_len ||
	    may_tail_call(fd, info.nr_map_ids))
		return VERDICT_ANY;
	bytes = info.xlated_prog_len;
	code = allocate(bytes, 1);
	info = (struct bpf_prog_info){ .xlated_prog_len = bytes,
				       .xlated_prog_insns = (uintptr_t)code };
	/* The kernel clears the pointer if it keeps the instructions secret. */
	if (bpf_obj_get_info_by_fd(fd, &info, &len) || !info.xlated_prog_insns)
		return VERDICT_ANY;
	return verdicts_of_code(code, bytes / sizeof(*code));
}

unsigned int verdicts_of_classic(const struct sock_filter *code, size_t count)
{
	unsigned int verdicts = 0;

	for_each(insn, code, count) {
		if (BPF_CLASS(insn->code) == BPF_RET)
			verdicts |= BPF_RVAL(insn->code) == BPF_K ? verdict_of((int32_t)insn->k) :
								    VERDICT_ANY;
	}
	return verdicts ?: VERDICT_ANY;
}
