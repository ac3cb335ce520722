// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "options.h"
#include "quic.h"

uint32_t quic_id_count(const struct service *service)
{
	uint32_t count = 0;

	for_each(backend, service->backends, service->backend_count)
		count += backend->options.quic_id.len != 0;
	return count;
}

struct named {
	uint64_t name;
	const struct backend *backend;
};

static int by_name(const void *a, const void *b)
{
	const struct named *x = a, *y = b;

	return COMPARE(x->name, y->name) ?: endpoint_compare(&x->backend->at, &y->backend->at);
}

static int check_ids(const struct service *service)
{
	struct named *all __free = NULL;
	size_t count = 0;

	for_each(backend, service->backends, service->backend_count)
		if (backend->options.quic_id.len)
			*append(all, count) =
				(struct named){ quic_id_name(&backend->options.quic_id), backend };
	if (count && !service->options.quic)
		return fail(
			"backend %s has a quic-id, which counts only with 'quic'; set that on the service, "
			"or give the backend 'quic-id " NO_QUIC_ID "'",
			endpoint_text(&all->backend->at).s);
	sort(all, count, sizeof(*all), by_name);
	for (size_t i = 1; i < count; i++) {
		const struct backend *one = all[i - 1].backend, *other = all[i].backend;

		if (one->options.quic_id.len != other->options.quic_id.len)
			return fail(
				"the quic-ids of %s and %s differ in length, which a packet does not tell; give all the same length",
				endpoint_text(&one->at).s, endpoint_text(&other->at).s);
		if (all[i - 1].name == all[i].name)
			return fail("backends %s and %s share the quic-id %s; give each its own",
				    endpoint_text(&one->at).s, endpoint_text(&other->at).s,
				    quic_id_text(&other->options.quic_id).s);
	}
	return 0;
}

int quic_check(const struct service *service)
{
	struct service_key udp = service->key;

	udp.proto = PCHLB_UDP;
	if (service->options.quic && service->key.proto != PCHLB_UDP)
		return fail("QUIC runs over UDP, so 'quic' needs a service like %s",
			    service_key_text(&udp).s);
	if (service->options.quic && pchlb_mode_is_nat(service->options.mode))
		return fail(
			"mode %s cannot follow a QUIC client to a new address; use mode dsr, ipip or gue",
			mode_names[service->options.mode]);
	return check_ids(service);
}
