/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Keeping a roster up to date through the Docker Engine API, which Podman has too. */
#ifndef PCHLB_DISCOVERY_DOCKER_ENGINE_H
#define PCHLB_DISCOVERY_DOCKER_ENGINE_H

#include "roster.h"

struct engine;

/* @roster must outlive it. */
struct engine *engine_watch(struct roster *roster);
void engine_free(struct engine *engine);

#endif
