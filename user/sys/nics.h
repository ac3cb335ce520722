/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Gathering the facts about the NICs behind an interface. */
#ifndef PCHLB_SYS_NICS_H
#define PCHLB_SYS_NICS_H

#include "link.h"
#include "model/interface/driver.h"

struct nics nics_read(const struct link *link);
void nics_free(struct nics *nics);

#endif
