/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Rate limits on the packets that the balancer makes itself. Each CPU has its own. */
#ifndef PCHLB_BPF_CORE_RATE_LIMIT_H
#define PCHLB_BPF_CORE_RATE_LIMIT_H

#include "maps.h"

enum limit {
	LIMIT_ERRORS,
	LIMIT_RESETS,
	LIMIT_PINGS,
	LIMIT_SOLICITATIONS,
	LIMITS,
};

#define MICROSECONDS 1000000
#define BURST_MICROSECONDS 50000

/* For each limit, the time up to which its allowance is spent. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, LIMITS);
	__type(key, __u32);
	__type(value, __u64);
} pchlb_rates SEC(".maps") __weak;

static __always_inline __u32 per_second(enum limit limit)
{
	return limit == LIMIT_SOLICITATIONS ? 25 : limit == LIMIT_RESETS ? 20000 : 1000;
}

/* Whether one more may be sent. Only @take spends the allowance. */
PCHLB_GLOBAL bool limit_allows(enum limit limit, bool take)
{
	__u64 now = bpf_jiffies64() * MICROSECONDS / state.hz;
	__u64 *spent = array_at(&pchlb_rates, limit);

	if (!spent || *spent >= now + BURST_MICROSECONDS)
		return false;
	if (take)
		*spent = max(*spent, now) + MICROSECONDS / per_second(limit);
	return true;
}

#endif
