/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Texts that are kept once and for good, so that a pointer copies and compares one. */
#ifndef PCHLB_BASE_SYMBOL_H
#define PCHLB_BASE_SYMBOL_H

/* The symbol of the empty text is NULL. */
const char *symbol(const char *value);

#endif
