/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A backend with all of its checks, and the health that follows from them together. */
#ifndef PCHLB_HEALTH_TARGET_H
#define PCHLB_HEALTH_TARGET_H

#include "checker.h"

struct target {
	struct service_key key;
	struct endpoint backend;
	uint32_t id; /* of the backend */
	struct backend_health health;
	struct event *ramp_timer;
	uint32_t slow_start; /* the longest of its checks' */
	uint32_t count;
	struct checker checkers[];
};

/* It starts with the backend's stored health. Its checkers still need their service and address. */
struct target *target_new(const struct service *service, const struct backend *backend);
void target_free(struct target *target);
/* Copies the part of a backend's health that the checks decide. Returns whether it differed. */
bool target_report(const struct target *target, struct backend_health *to);

#endif
