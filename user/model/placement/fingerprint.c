// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <inttypes.h>

#include "fingerprint.h"

static uint64_t absorb(uint64_t state, uint64_t value)
{
	return pch_mix((state ^ value) + PCH_GOLDEN);
}

uint64_t service_fingerprint(const struct service *service)
{
	const struct service_options *options = &service->options;
	const uint64_t fields[] = {
		service->key.proto,  service->key.port_min, service->key.port_max,
		options->mode,	     options->flows,	    options->hash,
		options->when_empty, options->seed,	    service->backend_count,
	};
	uint64_t state = pchlb_absorb(0, &service->key.vip);

	for_each(field, fields, ARRAY_SIZE(fields))
		state = absorb(state, *field);
	/* These count only where set, so other services keep the fingerprints of release 0.1. */
	if (service->key.host_bits)
		state = absorb(state, (uint64_t)service->key.host_bits << 32);
	if (options->quic)
		state = absorb(state, 1ULL << 48);
	for_each(key, service->others.items, service->others.count)
		state = absorb(pchlb_absorb(state, &key->vip),
			       (uint64_t)pchlb_scope(key->proto, key->host_bits) << 32 |
				       (uint32_t)key->port_min << 16 | key->port_max);
	if (options->balance)
		state = absorb(state, 1ULL << 50);
	if (options->failback)
		state = absorb(state, 1ULL << 49);
	if (options->persistence)
		state = absorb(state,
			       options->persistence_prefix[pchlb_addr_is_v4(&service->key.vip)]);
	for_each(prefix, service->allow.prefixes, service->allow.count)
		state = absorb(pchlb_absorb(state, &prefix->addr), prefix->bits);
	for_each(backend, service->backends, service->backend_count) {
		state = absorb(pchlb_absorb(state, &backend->at.addr), backend->at.port);
		state = absorb(absorb(state, backend->options.shed), backend->options.state);
		if (backend->options.max_connections)
			state = absorb(state, backend->options.max_connections);
		if (backend->options.quic_id.len)
			state = absorb(absorb(state, backend->options.quic_id.len),
				       quic_id_name(&backend->options.quic_id));
	}
	for_each(slots, service->slots, ARRAY_SIZE(service->slots)) {
		state = absorb(state, slots->count);
		for_each(owner, slots->owners, slots->count)
			state = absorb(state, *owner);
	}
	return state;
}

uint64_t services_fingerprint(const struct services *services)
{
	uint64_t state = 0;

	for_each(service, services->items, services->count)
		state = absorb(state, service_fingerprint(service));
	return state;
}

struct text fingerprint_text(uint64_t fingerprint)
{
	return text("%016" PRIx64, fingerprint);
}
