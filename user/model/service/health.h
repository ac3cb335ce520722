/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What follows for a service's backends from their health and its checks' settings. */
#ifndef PCHLB_MODEL_SERVICE_HEALTH_H
#define PCHLB_MODEL_SERVICE_HEALTH_H

#include "service.h"

/* A backend is new if @before, which may be NULL, lacks it. */
void service_settle_health(struct service *service, const struct service *before);

#endif
