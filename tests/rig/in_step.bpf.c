// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * Makes two CPUs wait for each other, and then enter another program at the same moment. A system
 * call takes many times as long as the balancer, so calls that merely start together seldom race.
 */
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define STEPS 512
/* Enough for the other CPU to learn when to start. */
#define NOTICE_NS 1000
/* About half a millisecond. After that a CPU goes on alone. */
#define MOST_SPINS 20000

/* Times are in nanoseconds. two_cpus.py has the same layout. */
struct step {
	__u64 arrivals, start;
	__u64 lag; /* of the first CPU */
	__u64 arrived[2], entered[2];
};

struct board {
	__u64 second_cpu;
	__u64 next[2];
	struct step steps[STEPS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct board);
} board SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} xdp_target SEC(".maps"), tc_target SEC(".maps");

struct wait {
	struct step *step;
	__u64 lag;
};

static long is_time(__u32 spin, struct wait *wait)
{
	__u64 now = bpf_ktime_get_ns(), start = *(volatile __u64 *)&wait->step->start;

	return start && now >= start + wait->lag;
}

static __always_inline int enter_in_step(void *ctx, void *target)
{
	__u64 now = bpf_ktime_get_ns();
	struct board *shared = bpf_map_lookup_elem(&board, &(__u32){ 0 });
	struct step *step;
	int side;

	if (!shared)
		return -1;
	side = bpf_get_smp_processor_id() == shared->second_cpu;
	step = &shared->steps[shared->next[side]++ % STEPS];
	step->arrived[side] = now;
	if (__sync_fetch_and_add(&step->arrivals, 1))
		step->start = bpf_ktime_get_ns() + NOTICE_NS;
	bpf_loop(MOST_SPINS, is_time, &(struct wait){ step, side ? 0 : step->lag }, 0);
	step->entered[side] = bpf_ktime_get_ns();
	bpf_tail_call(ctx, target, 0);
	return -1;
}

SEC("xdp.frags")
int gate_xdp(struct xdp_md *ctx)
{
	return enter_in_step(ctx, &xdp_target);
}

SEC("tc")
int gate_tc(struct __sk_buff *ctx)
{
	return enter_in_step(ctx, &tc_target);
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
