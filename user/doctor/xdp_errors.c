// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "sys/device.h"
#include "sys/nics.h"
#include "xdp_errors.h"

/* Drivers count for each queue, and a finding is one line. */
#define MAX_NAMED 3

struct watched_nic {
	const struct link *link; /* the NIC itself, or its bond */
	struct nic nic;
	struct statistics before;
};

void xdp_errors_start(struct xdp_errors *errors, const struct survey *survey)
{
	for_each(attachment, survey->items, survey->count) {
		struct nics nics __cleanup(nics_free) = {};

		if (attachment->hook == HOOK_XDP)
			nics = nics_read(attachment->link);
		for_each(nic, nics.items, nics.count)
			*append(errors->items, errors->count) =
				(struct watched_nic){ attachment->link, *nic,
						      device_statistics(nic->name) };
	}
}

/* By name, since the list changes with the number of queues. */
static uint64_t rise_of(const struct statistic *now, const struct statistics *before)
{
	for_each(old, before->items, before->count)
		if (!strcmp(old->name, now->name))
			return now->value > old->value ? now->value - old->value : 0;
	return 0;
}

static void examine_nic(struct findings *findings, const struct watched_nic *watched)
{
	const struct nic *nic = &watched->nic;
	struct statistics after = device_statistics(nic->name);
	struct text list = {};
	size_t risen = 0;

	for_each(now, after.items, after.count) {
		uint64_t rise =
			is_xdp_error(nic->driver, now->name) ? rise_of(now, &watched->before) : 0;

		if (rise && ++risen <= MAX_NAMED)
			list = text("%s%s%s rose by %llu", list.s, risen > 1 ? ", " : "", now->name,
				    (unsigned long long)rise);
	}
	free(after.items);
	if (risen > MAX_NAMED)
		list = text("%s, and %zu more rose", list.s, risen - MAX_NAMED);
	if (risen)
		report(findings, "xdp-errors", PROBLEM,
		       text("the driver of %s loses frames in XDP: in a second, %s", nic->name,
			    list.s),
		       text("pchlb attach %s --hook tc", shell_word(watched->link->name).s));
}

void xdp_errors_end(struct findings *findings, const struct xdp_errors *errors)
{
	for_each(watched, errors->items, errors->count)
		examine_nic(findings, watched);
}

void xdp_errors_free(struct xdp_errors *errors)
{
	for_each(watched, errors->items, errors->count)
		free(watched->before.items);
	free(errors->items);
}
