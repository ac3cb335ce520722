// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The balancer at tc without its fast path, for test_paths.py to compare with. */
#include "lib/hook_tc.h"
#include "balancer/slow_path.h"

SEC("tc")
int slow_tc(struct __sk_buff *ctx)
{
	return slow_path_at_ingress(ctx);
}
