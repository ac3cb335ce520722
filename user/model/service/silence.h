/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Finding the backends that get SYNs and complete no connection.
 *
 * A client sends more than SYNs only after a SYN-ACK has reached it. So SYNs with nothing after
 * them mean that the way to the backend or back is broken, whatever the cause. Or they are a flood
 * from forged addresses, but a flood reaches the other backends of the service too.
 */
#ifndef PCHLB_MODEL_SERVICE_SILENCE_H
#define PCHLB_MODEL_SERVICE_SILENCE_H

#include "service.h"

#define NEVER UINT64_MAX

/* What clients have sent to one backend. The times are ages in milliseconds, or NEVER. */
struct syn_history {
	uint64_t unanswered; /* SYNs since the last one that was answered */
	uint64_t first, last; /* of those SYNs */
	uint64_t answered; /* the last SYN that enough other packets followed */
	uint64_t long_run; /* the last SYN of a long run, whether or not that has ended */
};

/* Sets "silent" in the service and its backends. @histories has an item for each backend. */
void silence_judge(struct service *service, const struct syn_history *histories);

#endif
