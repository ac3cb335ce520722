/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * A service with several addresses. Files, commands and the daemon see it joined: it has the key of
 * its lead address, and a list of the others. The store has a part for each address, with the same
 * backends and slots, so that packets and flows never need to know. Each part names the lead.
 *
 * The parts share their counts of connections. Those of one family also share their persistent
 * clients, whose entries are named by one of them, the client lead.
 */
#ifndef PCHLB_MODEL_SERVICE_ADDRESSES_H
#define PCHLB_MODEL_SERVICE_ADDRESSES_H

#include "service.h"

#define for_each_address(each, service)                              \
	for (const struct service_key *each = &(service)->key; each; \
	     each = service_next_address(service, each))

const struct service_key *service_next_address(const struct service *service,
					       const struct service_key *key);
/* @keys is not empty. The lead stays if it is among them, and else the first becomes it. */
void service_set_addresses(struct service *service, const struct service_keys *keys);
bool addresses_equal(const struct service *a, const struct service *b);
/* Gives each service the lead that one of its addresses is in @previous, and sorts them again. */
void services_keep_leads(struct services *services, const struct services *previous);

/* The part of a joined service for one of its addresses. It is yet to be stored. */
struct service service_part(const struct service *service, const struct service_key *key);
/* Whether it is a part, but not the lead's. */
bool service_follows_lead(const struct service *service);
/* The key by which its entries in @table are named. */
struct service_key service_key_in(const struct service *service, enum pchlb_flow_table table);
/* Joins the parts among @services, and adds up their figures. */
void services_join(struct services *services);

#endif
