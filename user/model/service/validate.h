/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Whether the settings and backends of a service go together. A failure names the remedy. */
#ifndef PCHLB_MODEL_SERVICE_VALIDATE_H
#define PCHLB_MODEL_SERVICE_VALIDATE_H

#include "service.h"

int service_check_backend(const struct service *service, const struct backend *backend);
int service_check(const struct service *service);

#endif
