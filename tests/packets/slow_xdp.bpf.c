// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The balancer at XDP without its fast path, for test_paths.py to compare with. */
#include "lib/hook_xdp.h"
#include "balancer/slow_path.h"

SEC("xdp")
int slow_xdp(struct xdp_md *ctx)
{
	return slow_path_at_ingress(ctx);
}
