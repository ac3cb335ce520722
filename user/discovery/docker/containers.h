/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Reading the replies and events of the Docker Engine API. */
#ifndef PCHLB_DISCOVERY_DOCKER_CONTAINERS_H
#define PCHLB_DISCOVERY_DOCKER_CONTAINERS_H

#include "model/service/service.h"

#define CONTAINER_ID_SIZE 65
#define MAX_CONTAINER_ADDRESSES 16

struct engine_version {
	uint32_t minor; /* of the API version 1.x to ask for */
	bool is_hidden; /* then a request names no version, and gets the engine's own */
	bool is_podman;
};

enum container_health {
	HEALTH_UNTOLD, /* it has no health check, or this reply leaves that out */
	HEALTH_GOOD,
	HEALTH_BAD, /* unhealthy, or still starting */
};

/* A container that has a process, as the list shows it. Unused bytes are 0, for memcmp(). */
struct listed {
	char id[CONTAINER_ID_SIZE]; /* letters and digits */
	char name[64];
	struct text problem; /* why it cannot be a backend, or empty */
	union pchlb_addr addresses[MAX_CONTAINER_ADDRESSES]; /* the best first */
	uint32_t address_count;
	uint32_t weight;
	uint16_t port;
	bool has_weight;
	bool is_running; /* and so neither paused nor stopping */
	enum container_health health;
};

struct listing {
	struct listed *items; /* sorted by id, each once */
	size_t count;
};

/* What only inspecting a container tells. */
struct inspected {
	char started[48]; /* changes when it is restarted */
	int stop_signal;
	enum container_health health;
};

struct container_event {
	char id[CONTAINER_ID_SIZE]; /* empty if the event names no container */
	enum {
		EVENT_OTHER,
		EVENT_START,
		EVENT_SIGNAL,
		EVENT_EXIT,
	} kind;
	int signal; /* 0 if the engine does not tell */
	bool has_label;
};

/* These three give the defaults for whatever the JSON lacks. */
struct engine_version engine_version_parse(const char *json, size_t size);
struct inspected inspected_parse(const char *json, size_t size);
struct container_event container_event_parse(const char *json, size_t size, const char *label);

/* Fails unless @json is a list. */
int containers_parse(const char *json, size_t size, const struct service *service,
		     struct listing *listing);
void listing_free(struct listing *listing);

#endif
