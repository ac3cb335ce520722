/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The services that an import builds. All of the formats describe IPVS, so they share this. */
#ifndef PCHLB_CONFIG_IMPORT_SITE_H
#define PCHLB_CONFIG_IMPORT_SITE_H

#include "config/config.h"
#include "notes.h"

struct site {
	struct config *config;
	struct notes notes;
	struct place at; /* what is being read */
	void *services, *backends; /* indexes */
	size_t backend_count;
	uint32_t tcp_idle, udp_idle; /* of all services; 0 for the default */
};

/* How IPVS picks a service's backend. */
struct scheduling {
	const char *scheduler;
	bool by_port; /* the flag sh-port or mh-port */
	uint64_t persistence; /* seconds */
};

/* How IPVS reaches one backend. */
struct method {
	uint8_t mode; /* MODE_UNSET for whichever the service has */
	const char *tunnel_type, *tunnel_port; /* NULL if they are not given */
};

#define note(site, ...) notes_add(&(site)->notes, (site)->at, __VA_ARGS__)

struct service_key ipvs_key(const struct endpoint *vip, uint8_t proto);
bool scheduler_hashes(const char *scheduler);

/* The pointer that these two return lasts until the next service is added. */
struct service *site_find(const struct site *site, const struct service_key *key);
/* Returns NULL after a failure. */
struct service *site_add_service(struct site *site, const struct service_key *key);
void site_schedule(struct site *site, struct service *service, const struct scheduling *scheduling);
/* @mask is a netmask or a prefix length. */
int site_set_netmask(struct service *service, const char *mask);
/* Returns 1, after a note, if the backend has to be left out. */
int site_add_backend(struct site *site, struct service *service, struct backend backend,
		     const struct method *method);
/* IPVS's timeout for a protocol, in seconds, where 0 changes nothing. */
int site_set_idle(uint32_t *idle, const char *seconds);
/* Forgets all services. */
void site_clear(struct site *site);
int site_finish(struct site *site);
void site_free(struct site *site);

#endif
