// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * Loads each program of the objects named. For each it prints a line with its name, the number of
 * instructions that the verifier went through, the bytes of stack of its deepest call chain, and
 * that chain.
 */
#include <bpf/bpf.h>
#include <bpf/btf.h>
#include <bpf/libbpf.h>
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_PROGRAMS 16
#define MAX_FUNCTIONS 256
#define MAX_INSNS 65536
#define LOG_BYTES 65536
#define LOG_STATS 4 /* the verifier's log level that prints only a summary */

/* Linux 6.1 rounds each function's frame up to this, and gives one even to a function with none. */
#define FRAME_UNIT 32

/* A loaded program, as the kernel has it. Function 0 is the program's own. */
struct program {
	struct bpf_prog_info info;
	struct bpf_insn insns[MAX_INSNS];
	struct bpf_func_info functions[MAX_FUNCTIONS];
	unsigned int frames[MAX_FUNCTIONS];
	unsigned int deepest_callee[MAX_FUNCTIONS]; /* 0 for none */
};

/*
 * Older kernels log one line like "stack depth 88+0+24", with a number for each function. Linux 7.3
 * logs "stack depth max 128", and then a line like "subprog 1 (count) ... stack 8" for each.
 */
static void read_frames(struct program *program, const char *log)
{
	bool in_lines = strstr(log, "stack depth max ");
	const char *at = strstr(log, in_lines ? "stack depth max " : "stack depth ");

	for (unsigned int i = 0; i < program->info.nr_func_info; i++) {
		const char *before = in_lines ? " stack " : i ? "+" : "depth ";
		unsigned long bytes;

		at = at ? strstr(at, before) : NULL;
		if (!at)
			errx(1, "%s: the log has no frame for function %u:\n%s", program->info.name,
			     i, log);
		at += strlen(before);
		bytes = strtoul(at, NULL, 10) ?: 1;
		program->frames[i] = (bytes + FRAME_UNIT - 1) / FRAME_UNIT * FRAME_UNIT;
	}
	if (in_lines ? strstr(at, "\nsubprog ") != NULL : at[strspn(at, "0123456789")] != '\n')
		errx(1, "%s: the log has more frames than functions:\n%s", program->info.name, log);
}

/*
 * The function that instruction @at calls. The kernel's copy of a program has 16 bits for a call's
 * distance. Of a longer one, older kernels keep the low bits, which is enough below MAX_INSNS.
 * Linux 7.3 keeps none, but has the function's number right.
 */
static unsigned int callee_of(const struct program *program, unsigned int at)
{
	const struct bpf_insn *call = &program->insns[at];

	for (int i = 1; i < (int)program->info.nr_func_info; i++)
		if (call->off ? (__s16)(program->functions[i].insn_off - at - 1) == call->off :
				i == call->imm)
			return i;
	errx(1, "%s: instruction %u calls no function", program->info.name, at);
}

static unsigned int stack_from(struct program *program, unsigned int function)
{
	unsigned int end = program->info.xlated_prog_len / sizeof(struct bpf_insn), deepest = 0;

	if (function + 1 < program->info.nr_func_info)
		end = program->functions[function + 1].insn_off;
	for (unsigned int i = program->functions[function].insn_off; i < end; i++) {
		const struct bpf_insn *insn = &program->insns[i];
		unsigned int callee, stack;

		if (insn->code != (BPF_JMP | BPF_CALL) || insn->src_reg != BPF_PSEUDO_CALL)
			continue;
		callee = callee_of(program, i);
		stack = stack_from(program, callee);
		if (stack > deepest) {
			deepest = stack;
			program->deepest_callee[function] = callee;
		}
	}
	return program->frames[function] + deepest;
}

static void report(const struct bpf_program *loaded, const struct btf *btf, const char *log)
{
	static struct program program;
	__u32 len = sizeof(program.info);
	unsigned int function = 0;

	memset(&program, 0, sizeof(program));
	program.info = (struct bpf_prog_info){
		.xlated_prog_len = sizeof(program.insns),
		.xlated_prog_insns = (unsigned long)program.insns,
		.nr_func_info = MAX_FUNCTIONS,
		.func_info_rec_size = sizeof(*program.functions),
		.func_info = (unsigned long)program.functions,
	};
	if (bpf_obj_get_info_by_fd(bpf_program__fd(loaded), &program.info, &len))
		err(1, "%s: cannot read the program back", bpf_program__name(loaded));
	if (program.info.xlated_prog_len > sizeof(program.insns) ||
	    program.info.nr_func_info > MAX_FUNCTIONS)
		errx(1, "%s: raise MAX_INSNS or MAX_FUNCTIONS", program.info.name);
	read_frames(&program, log);
	printf("%s %u %u ", bpf_program__name(loaded), program.info.verified_insns,
	       stack_from(&program, 0));
	do {
		const struct btf_type *type =
			btf__type_by_id(btf, program.functions[function].type_id);

		printf("%s%s:%u", function ? "," : "", btf__name_by_offset(btf, type->name_off),
		       program.frames[function]);
		function = program.deepest_callee[function];
	} while (function);
	putchar('\n');
}

static void verify(const char *path)
{
	static char logs[MAX_PROGRAMS][LOG_BYTES];
	struct bpf_object *object = bpf_object__open(path);
	struct bpf_program *program;
	int count = 0;

	if (!object)
		err(1, "cannot open %s", path);
	bpf_object__for_each_program(program, object) {
		if (count == MAX_PROGRAMS)
			errx(1, "%s: raise MAX_PROGRAMS", path);
		bpf_program__set_autoload(program, true);
		bpf_program__set_log_level(program, LOG_STATS);
		bpf_program__set_log_buf(program, logs[count++], LOG_BYTES);
	}
	if (bpf_object__load(object)) {
		for (int i = 0; i < count; i++)
			fputs(logs[i], stderr);
		errx(1, "cannot load %s; load it with bpftool to see the verifier's whole log",
		     path);
	}
	count = 0;
	bpf_object__for_each_program(program, object)
		report(program, bpf_object__btf(object), logs[count++]);
	bpf_object__close(object);
}

int main(int argc, char **argv)
{
	for (int i = 1; i < argc; i++)
		verify(argv[i]);
	return 0;
}
