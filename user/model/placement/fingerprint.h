/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A number that is equal on nodes which, given the same health, send every flow alike. It leaves
 * out what may differ between such nodes, like the tunnel source. Nodes on different releases
 * compare it, so a test pins it.
 */
#ifndef PCHLB_MODEL_PLACEMENT_FINGERPRINT_H
#define PCHLB_MODEL_PLACEMENT_FINGERPRINT_H

#include "model/service/service.h"

uint64_t service_fingerprint(const struct service *service);
uint64_t services_fingerprint(const struct services *services);
struct text fingerprint_text(uint64_t fingerprint);

#endif
