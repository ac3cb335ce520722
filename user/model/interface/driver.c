// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <fnmatch.h>
#include <linux/if_ether.h>

#include "driver.h"

#define SMALL_PAGE 4096

enum trait {
	NEVER_A_TARGET = 1 << 0,
	QUEUE_IS_CPU = 1 << 1, /* a redirect fails on a CPU whose id is past the last queue */
	SENDS_ONE_BUFFER = 1 << 2, /* as a target, whatever its features claim */
	NO_LRO = 1 << 3,
	NO_HARDWARE_GRO = 1 << 4,
	DOUBLES_QUEUES = 1 << 5,
	SHARES_PAGES = 1 << 6, /* the headroom is what is left over, so it can be too small */
	SKIPS_BIG_PACKETS = 1 << 7, /* without mergeable buffers, large buffers bypass XDP */
	/* These two stand in for the features on a kernel that does not tell them. */
	RECEIVES_BUFFERS = 1 << 8,
	SENDS_BUFFERS = 1 << 9,
	SPLITS_QUEUES = 1 << 10, /* it counts them as "rx" and "tx", and not as "combined" */
	/* The queue format GQI leaves 2 bytes of headroom. Only the other one, DQO, coalesces. */
	MAY_BE_GQI = 1 << 11,
};

static const struct driver {
	const char *name;
	uint32_t one_buffer_mtu; /* the most that fits one buffer with small pages; 0 if unknown */
	unsigned int traits;
	const char *error_statistic; /* a pattern for one whose name does not mention XDP */
} drivers[] = {
	{ "bnxt_en", 3502, RECEIVES_BUFFERS | SENDS_ONE_BUFFER },
	{ "ena", 3498, DOUBLES_QUEUES },
	{ "gve", 2032, MAY_BE_GQI | NO_LRO | DOUBLES_QUEUES | SPLITS_QUEUES },
	{ "hv_netvsc", 3506, NO_LRO },
	{ "i40e", 3046, SHARES_PAGES | QUEUE_IS_CPU, "tx_busy" },
	{ "ice", 3046, SHARES_PAGES, "tx_busy" },
	{ "ixgbe", 3050, SHARES_PAGES | NO_LRO },
	{ "mlx4_en", 3498, NEVER_A_TARGET },
	{ "mlx5_core", 3498, RECEIVES_BUFFERS | QUEUE_IS_CPU | NO_LRO | NO_HARDWARE_GRO },
	{ "veth", 3506, RECEIVES_BUFFERS | SENDS_BUFFERS, "rx_queue_*[0-9]_drops" },
	{ "virtio_net", 3498, SKIPS_BIG_PACKETS },
	/* Of these, we know only that they have native XDP. */
	{ "igb" },
	{ "igc" },
	{ "mana" },
	{ "nfp" },
	{ "sfc" },
};

static const struct driver *driver_named(const char *name)
{
	static const struct driver unknown;

	for_each(driver, drivers, ARRAY_SIZE(drivers))
		if (!strcmp(driver->name, name))
			return driver;
	return &unknown;
}

static bool has_trait(const struct nic *nic, enum trait trait)
{
	return driver_named(nic->driver)->traits & trait;
}

static bool lacks_feature(const struct nic *nic, enum xdp_feature feature)
{
	return nic->has_features && !(nic->features & feature);
}

/* 0 if unknown. */
static uint32_t one_buffer_mtu(const struct nic *nic)
{
	uint32_t mtu = driver_named(nic->driver)->one_buffer_mtu;

	return mtu ? mtu + nic->page_size - SMALL_PAGE : 0;
}

static bool receives_buffers(const struct nic *nic)
{
	return nic->has_features ? nic->features & XDP_CAN_RECEIVE_BUFFERS :
				   has_trait(nic, RECEIVES_BUFFERS);
}

static bool sends_buffers(const struct nic *nic)
{
	if (has_trait(nic, SENDS_ONE_BUFFER))
		return false;
	/* Before the attach, the best guess is that it sends what it receives. */
	if (nic->has_features && !nic->attached)
		return receives_buffers(nic);
	return nic->has_features ? nic->features & XDP_CAN_SEND_BUFFERS :
				   has_trait(nic, SENDS_BUFFERS);
}

bool xdp_is_offered(const struct nic *nic)
{
	return nic->has_features ? nic->features & XDP_CAN_RUN :
				   driver_named(nic->driver)->name != NULL;
}

static struct text half_of_queues(const struct nic *nic)
{
	uint32_t half = nic->max_queues / 2;

	return has_trait(nic, SPLITS_QUEUES) ? text("rx %u tx %u", half, half) :
					       text("combined %u", half);
}

static struct text settings_objection(const struct nic *nic)
{
	if (has_trait(nic, MAY_BE_GQI) && !nic->coalesces)
		return text("leaves no room for a tunnel's headers in the queue format GQI");
	if (has_trait(nic, NO_LRO) && nic->lro)
		return text("has no XDP while LRO is on; run 'ethtool -K %s lro off'", nic->name);
	if (has_trait(nic, NO_HARDWARE_GRO) && nic->hardware_gro)
		return text(
			"has no XDP while hardware GRO is on; run 'ethtool -K %s rx-gro-hw off'",
			nic->name);
	if (has_trait(nic, DOUBLES_QUEUES) && 2 * nic->queues > nic->max_queues)
		return text("needs half of its queues for XDP; run 'ethtool -L %s %s'", nic->name,
			    half_of_queues(nic).s);
	if (lacks_feature(nic, XDP_CAN_RUN))
		return text("offers no native XDP");
	if (has_trait(nic, SHARES_PAGES) && nic->legacy_rx)
		return text("leaves no room for a tunnel's headers with legacy-rx; "
			    "run 'ethtool --set-priv-flags %s legacy-rx off'",
			    nic->name);
	if (has_trait(nic, SHARES_PAGES) && nic->page_size > SMALL_PAGE)
		return text("leaves too little room for a tunnel's headers with pages of %u bytes",
			    nic->page_size);
	return (struct text){};
}

static struct objection nic_objection(const struct nic *nic)
{
	struct objection objection = { settings_objection(nic) };
	uint32_t limit = one_buffer_mtu(nic);
	bool jumbo = limit && nic->mtu > limit;

	if (objection.why.s[0])
		return objection;
	if (jumbo && nic->striding_rq) {
		objection.why = text("hides the headers from XDP at an MTU above %u", limit);
	} else if (jumbo && !receives_buffers(nic)) {
		objection.why = text("cannot give XDP the frames of an MTU above %u", limit);
		objection.loses_packets = true;
	} else if (has_trait(nic, SKIPS_BIG_PACKETS) &&
		   lacks_feature(nic, XDP_CAN_RECEIVE_BUFFERS) &&
		   (nic->hardware_gro || nic->mtu > ETH_DATA_LEN)) {
		objection.why = text("does not run XDP on large buffers that are not mergeable");
		objection.loses_packets = true;
	}
	return objection;
}

static struct text target_objection(const struct nic *to)
{
	if (has_trait(to, NEVER_A_TARGET) || (to->attached && lacks_feature(to, XDP_CAN_BE_TARGET)))
		return text("takes no redirected frames");
	if (has_trait(to, QUEUE_IS_CPU) && to->cpus > to->queues)
		return text("has %u queues, and loses what the other of %u CPUs redirect to it",
			    to->queues, to->cpus);
	return (struct text){};
}

/* Whether a frame can come from @from in several buffers, and be short enough for @to. */
static bool may_send_buffers(const struct nic *from, const struct nic *to)
{
	return receives_buffers(from) &&
	       min(from->mtu, to->mtu) > (one_buffer_mtu(from) ?: ETH_DATA_LEN);
}

static struct text blame(const struct nic *nic, struct text fault)
{
	return text("the driver %s of %s %s", nic->driver, nic->name, fault.s);
}

static struct text pair_objection(const struct nic *from, const struct nic *to)
{
	struct text fault = target_objection(to);

	if (fault.s[0])
		return blame(to, fault);
	if (lacks_feature(from, XDP_CAN_REDIRECT))
		return blame(from, text("cannot redirect frames"));
	if (may_send_buffers(from, to) && !sends_buffers(to))
		return blame(to, text("cannot send a redirected frame of several buffers"));
	return (struct text){};
}

/* A frame that leaves by the NIC that it came from is not redirected. */
static struct text redirect_objection(const struct nics *from, const struct nics *to)
{
	for_each(source, from->items, from->count) {
		for_each(target, to->items, to->count) {
			struct text why = pair_objection(source, target);

			if (source != target && why.s[0])
				return why;
		}
	}
	return (struct text){};
}

struct objection xdp_objection(const struct nics *nics)
{
	struct text why = redirect_objection(nics, nics);

	for_each(nic, nics->items, nics->count) {
		struct objection objection = nic_objection(nic);

		if (objection.why.s[0])
			return (struct objection){ blame(nic, objection.why),
						   objection.loses_packets };
		if (nics->bonded && has_trait(nic, NEVER_A_TARGET))
			why = blame(nic, target_objection(nic));
	}
	if (why.s[0])
		why = text("%s, and %s",
			   nics->bonded ? "a bond redirects frames between its members" :
					  "frames are redirected through its virtual function",
			   why.s);
	return (struct objection){ why };
}

bool xdp_can_return(const struct nics *nics)
{
	return xdp_can_redirect(nics, nics);
}

bool xdp_can_redirect(const struct nics *from, const struct nics *to)
{
	return !redirect_objection(from, to).s[0];
}

bool is_xdp_error(const char *driver, const char *statistic)
{
	static const char *const patterns[] = { "*xdp*_err*",	"*xdp*_full",	"*xdp*_fail*",
						"*xdp_aborted", "*xdp_invalid", "*xdp_tx_drops" };
	const char *special = driver_named(driver)->error_statistic;

	for_each(pattern, patterns, ARRAY_SIZE(patterns))
		if (!fnmatch(*pattern, statistic, 0))
			return true;
	return special && !fnmatch(special, statistic, 0);
}
