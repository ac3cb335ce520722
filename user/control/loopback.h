/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A backend with a loopback address stands for this host. Linux keeps other hosts away from such an
 * address, so in every mode their packets arrive at the VIP instead.
 */
#ifndef PCHLB_CONTROL_LOOPBACK_H
#define PCHLB_CONTROL_LOOPBACK_H

#include "model/service/service.h"

/* Fails if @backend has a loopback address, and clients cannot reach its server as things stand. */
int loopback_check(const struct service *service, const struct backend *backend);

#endif
