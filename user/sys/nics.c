// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "device.h"
#include "nics.h"
#include "xdp_features.h"

/* The file lists ranges in rising order, such as "0-3,8-11". */
static uint32_t cpu_id_limit(void)
{
	FILE *file = fopen("/sys/devices/system/cpu/online", "re");
	char *line __free = NULL;
	size_t size = 0;
	ssize_t end = file ? getline(&line, &size, file) : -1;

	if (file)
		fclose(file);
	if (end <= 0)
		return sysconf(_SC_NPROCESSORS_CONF);
	while (end && line[end - 1] != '-' && line[end - 1] != ',')
		end--;
	return strtoul(line + end, NULL, 10) + 1;
}

static void add_nic(struct nics *nics, const struct link *link)
{
	const char *name = link->name;
	struct nic *nic = append(nics->items, nics->count);

	snprintf(nic->name, sizeof(nic->name), "%s", name);
	snprintf(nic->driver, sizeof(nic->driver), "%.31s", device_driver(name).s);
	nic->mtu = link->mtu;
	device_queues(name, &nic->queues, &nic->max_queues);
	nic->cpus = cpu_id_limit();
	nic->page_size = sysconf(_SC_PAGESIZE);
	nic->has_features = xdp_features_read(link->ifindex, &nic->features);
	nic->legacy_rx = device_has_private(name, "legacy-rx");
	nic->striding_rq = device_has_private(name, "rx_striding_rq");
	nic->lro = device_has(name, "rx-lro");
	nic->hardware_gro = device_has(name, "rx-gro-hw");
	nic->coalesces = device_coalesces(name);
}

/* A NIC is the master of its virtual function. */
static void add_with_function(struct nics *nics, const struct links *links, const struct link *link)
{
	add_nic(nics, link);
	for_each(lower, links->items, links->count)
		if (link_is(link, "") && lower->master == link->ifindex)
			add_nic(nics, lower);
}

struct nics nics_read(const struct link *link)
{
	struct nics nics = { .bonded = link_is(link, "bond") };
	struct links links = {};

	if ((nics.bonded || link_is(link, "")) && links_read(&links))
		warn("cannot list the interfaces under %s: %s", link->name, failure());
	if (!nics.bonded)
		add_with_function(&nics, &links, link);
	for_each(member, links.items, links.count)
		if (nics.bonded && member->master == link->ifindex)
			add_with_function(&nics, &links, member);
	free(links.items);
	for_each(nic, nics.items, nics.count)
		nic->attached = link->xdp_native;
	return nics;
}

void nics_free(struct nics *nics)
{
	free(nics->items);
}
