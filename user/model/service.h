/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A service and its backends, apart from any kernel or file. */
#ifndef PCHLB_MODEL_SERVICE_H
#define PCHLB_MODEL_SERVICE_H

#include "abi/layout.h"
#include "address.h"
#include "check.h"
#include "discover.h"

#define MAX_WEIGHT 65535
#define MAX_SERVICES 100000
#define MAX_BACKENDS PCHLB_MAX_BACKENDS
#define MAX_SLOTS (1U << 22)

#define MAX_REMEMBER (30 * DAY)
#define MODE_UNSET UINT8_MAX

enum backend_state {
	STATE_UP,
	STATE_DRAIN,
	STATE_DOWN,
};

/* Neither these options nor the health have padding, so that memcmp() compares two. */
struct backend_options {
	uint32_t weight;
	uint8_t shed; /* percent */
	uint8_t state;
	uint8_t backup;
	uint8_t reserved;
};

/* What happens to a backend at run time. No file says it, and applying one keeps it. */
struct backend_health {
	uint8_t failing; /* its checks */
	uint8_t ramp; /* the percentage that it sheds during a slow start */
	uint8_t by_command; /* its state was set so, which the daemon's file does not undo */
	uint8_t reserved;
};

struct service_options {
	uint64_t seed;
	struct prefix source[2]; /* indexed by "is IPv4"; unset where bits is 0 */
	uint32_t gue_port;
	uint32_t min_backends;
	uint32_t tcp_idle, udp_idle, remember; /* milliseconds */
	uint8_t mode;
	uint8_t flows;
	uint8_t hash;
	uint8_t when_empty;
};

/* How the maps know a backend. Zero until it is stored. */
struct handle {
	uint32_t id;
	uint32_t member; /* as in struct pchlb_backend */
};

/* Packets and bytes, indexed by enum pchlb_direction. */
struct traffic {
	struct pchlb_traffic of[PCHLB_DIRECTIONS];
};

struct backend {
	struct endpoint at;
	struct backend_options options;
	struct backend_health health;
	struct handle handle;
	union pchlb_addr source; /* our own address towards it */
	struct traffic traffic; /* only in a struct view */
	bool silent; /* the same; see silence.h */
};

#define HOLE UINT32_MAX

/* Who holds each slot: a position in service.backends, or HOLE. The last is never a hole. */
struct slots {
	uint32_t *owners;
	uint32_t count;
};

/* What a slot of the table in use has been lately. See marks.h. */
struct mark {
	uint32_t until; /* 0 for a slot with no mark */
	uint32_t below; /* the largest table that lacked the slot, or 0 */
	uint32_t admit; /* the lowest percentage of flows that it admitted */
	uint32_t formers[2]; /* backends that took flows here, or HOLE */
};

struct service {
	struct service_key key;
	struct service_options options;
	struct traffic
		traffic; /* of its former backends; in a struct view, of the present ones too */
	struct check *check; /* NULL if there is none */
	struct discover *discover; /* the same */
	struct backend *backends; /* sorted by address, and grown by append() */
	uint32_t backend_count;
	struct slots slots[2]; /* indexed by "is a backup" */
	struct mark *marks;
	uint32_t mark_count;
	bool silent; /* only in a struct view; see silence.h */
};

/* Sorted by key. */
struct services {
	struct service *items;
	size_t count;
};

struct service service_default(void);
struct backend backend_default(void);
/* Without the marks, which plan_add() brings up to date from the original. */
struct service service_copy(const struct service *service);
void service_free(struct service *service);

/* Restores the order of the backends. Fails on a duplicate. */
int service_sort(struct service *service);
struct backend *service_backend(const struct service *service, const struct endpoint *at);
int service_check_backend(const struct service *service, const struct backend *backend);
int service_check(const struct service *service);
/* The NAT modes have their translations instead. */
bool service_uses_flow_table(const struct service *service);
/* In milliseconds. */
uint32_t service_idle(const struct service *service);
uint64_t service_weight(const struct service *service);
uint32_t service_slot_count(const struct service *service);

/* Whether it takes new flows, and whether it keeps the ones that it has. */
bool backend_is_available(const struct backend *backend);
bool backend_is_alive(const struct backend *backend);
/* The percentage of its flows that it turns away, by its setting or during a slow start. */
uint32_t backend_shed(const struct backend *backend);
/* As users see it: weight 0 drains, and one that fails its checks is down. */
enum backend_state backend_state(const struct backend *backend);

void services_sort(struct services *services);
struct service *services_find(const struct services *services, const struct service_key *key);
void services_free(struct services *services);

/* Refuses sorted keys, @stride bytes apart, whose ranges overlap without one inside the other. */
int check_overlaps(const struct service_key *keys, size_t count, size_t stride, size_t *clash);

#endif
