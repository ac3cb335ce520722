/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What someone else's tc program can do with a packet, judged from its instructions. */
#ifndef PCHLB_SYS_VERDICTS_H
#define PCHLB_SYS_VERDICTS_H

#include <linux/filter.h>

#include "base/compiler.h"

/* These functions return a set of them, which may hold too many but never too few. */
enum verdict {
	VERDICT_NEXT = 1 << 0, /* the next program gets the packet */
	VERDICT_DROP = 1 << 1,
	VERDICT_TAKE = 1 << 2, /* the packet goes on its way, and no later program sees it */
	VERDICT_ANY = VERDICT_NEXT | VERDICT_DROP | VERDICT_TAKE,
};

unsigned int verdicts_of_program(int fd);
unsigned int verdicts_of_classic(const struct sock_filter *code, size_t count);

#endif
