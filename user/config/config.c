// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "config.h"
#include "model/placement/slots.h"
#include "model/service/validate.h"

void config_free(struct config *config)
{
	interfaces_free(&config->interfaces);
	services_free(&config->services);
	*config = (struct config){};
}

static bool differs_from_fresh(const struct service *service)
{
	struct service fresh __cleanup(service_free) = service_copy(service);

	slots_place(&fresh, NULL);
	return !slots_equal(service, &fresh);
}

/* Those that were discovered, as far as the service's mode can still reach them. */
static void keep_backends(struct service *service, const struct service *old)
{
	for_each(backend, old->backends, old->backend_count)
		if (!service_check_backend(service, backend))
			*append(service->backends, service->backend_count) =
				(struct backend){ backend->at, backend->options };
}

size_t config_resolve(struct config *config, const struct services *previous,
		      const struct service **first)
{
	size_t differing = 0;

	for_each(service, config->services.items, config->services.count) {
		const struct service *old = services_find(previous, &service->key);
		bool named = service_slot_count(service);

		if (old && service->discover && !service->backend_count)
			keep_backends(service, old);
		slots_place(service, named ? service : old);
		if (!named && old && !service->discover && differs_from_fresh(service) &&
		    !differing++)
			*first = service;
	}
	return differing;
}
