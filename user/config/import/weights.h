/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A weight costs nothing in IPVS, but here it is a number of slots. */
#ifndef PCHLB_CONFIG_IMPORT_WEIGHTS_H
#define PCHLB_CONFIG_IMPORT_WEIGHTS_H

#include "model/service/service.h"

/* Lowers the weights if they need too many slots, and warns of it. Returns their new sum. */
uint64_t weights_reduce(struct services *services);

#endif
