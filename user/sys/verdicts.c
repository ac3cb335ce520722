// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <linux/pkt_cls.h>

#include "system.h"
#include "verdicts.h"

#define REGISTERS 16 /* all that an instruction can name */

/* Loops need a few passes. A program that needs more is not judged. */
#define MAX_PASSES 16

/* A constant of 64 bits, which takes the room of two instructions. Its class and mode are 0. */
#define LOAD_CONSTANT BPF_DW

/* A set of the small values that verdicts have, with one bit each. Any other makes it full. */
typedef uint16_t values;
#define FIRST_VALUE TC_ACT_UNSPEC
#define LAST_VALUE TC_ACT_TRAP
#define ANY_VALUE UINT16_MAX

/* What the low half of each register may hold before an instruction. */
struct registers {
	values held[REGISTERS];
	bool reached;
};

struct walk {
	const struct bpf_insn *code;
	struct registers *before;
	size_t count;
	bool again; /* a backward jump has brought something new */
	unsigned int verdicts;
};

static unsigned int verdict_of(int32_t value)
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

static values only(int32_t value)
{
	return value >= FIRST_VALUE && value <= LAST_VALUE ? 1U << (value - FIRST_VALUE) :
							     ANY_VALUE;
}

static unsigned int verdicts_of_values(values set)
{
	unsigned int verdicts = 0;

	for (int32_t value = FIRST_VALUE; value <= LAST_VALUE; value++)
		if (set & only(value))
			verdicts |= verdict_of(value);
	return verdicts;
}

/* Compilers turn "drop or accept" into a shift of 1 or 0. */
static values shifted(values set, int32_t bits)
{
	values result = 0;

	if (set == ANY_VALUE || bits < 0 || bits >= 32)
		return ANY_VALUE;
	for (int32_t value = FIRST_VALUE; value <= LAST_VALUE; value++)
		if (set & only(value))
			result |= only((int32_t)((uint32_t)value << bits));
	return result;
}

static void forget(struct registers *registers, int count)
{
	for (int i = 0; i < count; i++)
		registers->held[i] = ANY_VALUE;
}

/* Continues @distance instructions past the one after @from. */
static void go_on(struct walk *walk, size_t from, int32_t distance, const struct registers *now)
{
	size_t to = from + 1 + distance;
	struct registers *next;
	bool changed;

	if (to >= walk->count) {
		walk->verdicts = VERDICT_ANY;
		return;
	}
	next = &walk->before[to];
	changed = !next->reached;
	next->reached = true;
	for (int i = 0; i < REGISTERS; i++) {
		changed |= (now->held[i] & ~next->held[i]) != 0;
		next->held[i] |= now->held[i];
	}
	walk->again |= changed && to <= from;
}

static void follow_jump(struct walk *walk, size_t at, struct registers *now)
{
	const struct bpf_insn *insn = &walk->code[at];

	switch (BPF_OP(insn->code)) {
	case BPF_EXIT:
		walk->verdicts |= verdicts_of_values(now->held[BPF_REG_0]);
		break;
	case BPF_CALL:
		forget(now, BPF_REG_6);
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

/* Only constants, and their copies and shifts, are followed. */
static values result_of(const struct bpf_insn *insn, const struct registers *now)
{
	switch (insn->code) {
	case BPF_ALU | BPF_MOV | BPF_K:
	case BPF_ALU64 | BPF_MOV | BPF_K:
		return only(insn->imm);
	case LOAD_CONSTANT:
		return insn->src_reg ? ANY_VALUE : only(insn->imm);
	case BPF_ALU | BPF_MOV | BPF_X:
	case BPF_ALU64 | BPF_MOV | BPF_X:
		return insn->off ? ANY_VALUE : now->held[insn->src_reg];
	case BPF_ALU | BPF_LSH | BPF_K:
	case BPF_ALU64 | BPF_LSH | BPF_K:
		return shifted(now->held[insn->dst_reg], insn->imm);
	default:
		return ANY_VALUE;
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
			now.held[BPF_REG_0] = now.held[insn->src_reg] = ANY_VALUE;
		else if (BPF_MODE(insn->code) == BPF_ATOMIC && insn->imm > UINT8_MAX)
			now.held[insn->dst_reg] = ANY_VALUE; /* it may be an ordered load */
		break;
	default:
		now.held[insn->dst_reg] = result_of(insn, &now);
	}
	go_on(walk, at, insn->code == LOAD_CONSTANT ? 1 : 0, &now);
}

static unsigned int verdicts_of_code(const struct bpf_insn *code, size_t count)
{
	struct registers *before __free = allocate(count, sizeof(*before));
	struct walk walk = { code, before, count };

	forget(before, REGISTERS);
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

	if (read_bpf_info(fd, &info, sizeof(info)))
		return true;
	for (__u32 i = 0; i < map_count; i++) {
		int map_fd __cleanup(close_fd) = bpf_map_get_fd_by_id(ids[i]);
		struct bpf_map_info map = {};

		if (read_bpf_info(map_fd, &map, sizeof(map)) || map.type == BPF_MAP_TYPE_PROG_ARRAY)
			return true;
	}
	return false;
}

unsigned int verdicts_of_program(int fd)
{
	struct bpf_insn *code __free = NULL;
	struct bpf_prog_info info = {};
	__u32 bytes;

	if (read_bpf_info(fd, &info, sizeof(info)) || !info.xlated_prog_len ||
	    may_tail_call(fd, info.nr_map_ids))
		return VERDICT_ANY;
	bytes = info.xlated_prog_len;
	code = allocate(bytes, 1);
	info = (struct bpf_prog_info){ .xlated_prog_len = bytes,
				       .xlated_prog_insns = (uintptr_t)code };
	/* The kernel clears the pointer if it keeps the instructions secret. */
	if (read_bpf_info(fd, &info, sizeof(info)) || !info.xlated_prog_insns)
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
