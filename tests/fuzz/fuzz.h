/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the fuzzers share. Each aborts when a property does not hold. */
#ifndef PCHLB_TESTS_FUZZ_FUZZ_H
#define PCHLB_TESTS_FUZZ_FUZZ_H

#include <assert.h>

#include "config/config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Whatever the input, the user gets a message that cannot drive a terminal. */
static inline void check_failure(void)
{
	assert(*failure());
	for (const char *c = failure(); *c; c++)
		assert((unsigned char)*c >= ' ' && *c != 0x7f);
}

/* What @reader accepts must read back as the same, once it is resolved and printed. */
void check_reader(int (*reader)(struct config *, const struct source *), const uint8_t *data,
		  size_t size);

#endif
