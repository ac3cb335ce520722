// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <unistd.h>

#include "device.h"
#include "netlink.h"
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

static void add_nic(struct nics *nics, uint32_t ifindex, const char *name, uint32_t mtu)
{
	struct nic *nic = append(nics->items, nics->count);

	snprintf(nic->name, sizeof(nic->name), "%s", name);
	snprintf(nic->driver, sizeof(nic->driver), "%.31s", device_driver(name).s);
	nic->mtu = mtu;
	device_queues(name, &nic->queues, &nic->max_queues);
	nic->cpus = cpu_id_limit();
	nic->page_size = sysconf(_SC_PAGESIZE);
	nic->has_features = xdp_features_read(ifindex, &nic->features);
	nic->legacy_rx = device_has_private(name, "legacy-rx");
	nic->striding_rq = device_has_private(name, "rx_striding_rq");
	nic->lro = device_has(name, "rx-lro");
	nic->hardware_gro = device_has(name, "rx-gro-hw");
}

static void on_member(const struct nlmsghdr *reply, void *data)
{
	const struct ifinfomsg *header = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[IFLA_MAX + 1];

	reply_attrs(reply, sizeof(*header), attrs);
	add_nic(data, header->ifi_index, attr_string(attrs[IFLA_IFNAME]),
		attr_u32(attrs[IFLA_MTU]));
}

static void add_members(struct nics *nics, const struct link *bond)
{
	struct request request;

	request_start(&request, RTM_GETLINK, NLM_F_DUMP, sizeof(struct ifinfomsg));
	mnl_attr_put_u32(&request.header, IFLA_MASTER, bond->ifindex);
	if (request_send_filtered(&request, on_member, nics))
		warn("cannot list the members of %s: %s", bond->name, failure());
}

struct nics nics_read(const struct link *link)
{
	struct nics nics = { .bonded = link_is(link, "bond") };

	if (nics.bonded)
		add_members(&nics, link);
	else
		add_nic(&nics, link->ifindex, link->name, link->mtu);
	for_each(nic, nics.items, nics.count)
		nic->attached = link->xdp_native;
	return nics;
}

void nics_free(struct nics *nics)
{
	free(nics->items);
}
