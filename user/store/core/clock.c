// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "clock.h"
#include "model/placement/history.h"

/* User space has no way to the jiffies but to run a program. */
int clock_read(const struct balancer *balancer, struct clock *clock)
{
	static const struct bpf_insn code[] = {
		{ .code = BPF_JMP | BPF_CALL, .imm = BPF_FUNC_jiffies64 },
		{ .code = BPF_ALU64 | BPF_RSH | BPF_K, .imm = PCHLB_TICK_SHIFT },
		{ .code = BPF_JMP | BPF_EXIT },
	};
	int program __cleanup(close_fd) = bpf_prog_load(
		BPF_PROG_TYPE_XDP, "pchlb_ticks", "Dual BSD/GPL", code, ARRAY_SIZE(code), NULL);
	char frame[64] = {};
	LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame, .data_size_in = sizeof(frame));

	if (program < 0 || bpf_prog_test_run_opts(program, &run))
		return fail_system("cannot read the kernel's clock");
	*clock = (struct clock){ wall_ms(), run.retval, balancer->state->hz ?: 1 };
	return 0;
}
