/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Which of this host's interfaces a list of names and patterns, like br-*, stands for. */
#ifndef PCHLB_CONTROL_PATTERNS_H
#define PCHLB_CONTROL_PATTERNS_H

#include "model/interface/hook.h"
#include "sys/link.h"

bool interface_is_pattern(const char *name);
/* Whether an interface has that name, or an Ethernet interface matches that pattern. */
bool interface_exists(const struct links *links, const struct interface *wanted);

/*
 * Replaces each pattern with the Ethernet interfaces that match it. An interface gets the hook of
 * the entry that names it, or else of the first pattern. With @keep_missing, a name that no
 * interface has stays in the list, so that attaching fails and says why.
 */
struct interfaces interfaces_expand(const struct links *links, const struct interfaces *wanted,
				    bool keep_missing);

#endif
