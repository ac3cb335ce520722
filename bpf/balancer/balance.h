/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the programs at ingress do with a packet. */
#ifndef PCHLB_BPF_BALANCE_H
#define PCHLB_BPF_BALANCE_H

#include "fast_path.h"
#include "slow_path.h"

static __always_inline int balance(hook_ctx *ctx)
{
	int verdict = fast_path(ctx);

	return likely(verdict != VERDICT_SLOW_PATH) ? verdict : slow_path_at_ingress(ctx);
}

#endif
