// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <fcntl.h>
#include <glob.h>
#include <linux/ethtool.h>
#include <linux/net_namespace.h>
#include <linux/sockios.h>
#include <sched.h>
#include <sys/ioctl.h>

#include "device.h"
#include "netlink.h"
#include "system.h"

/*
 * The kernel writes a whole list, whatever room it is given, and more queues make the list longer.
 * So there is room for this many more entries than it had a moment ago.
 */
#define SPARE_ENTRIES 32768

static bool ethtool(const char *name, void *command)
{
	int fd __cleanup(close_fd) = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	struct ifreq request = { .ifr_data = command };

	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	return ioctl(fd, SIOCETHTOOL, &request) >= 0;
}

struct text device_driver(const char *name)
{
	struct ethtool_drvinfo info = { ETHTOOL_GDRVINFO };

	return text("%.32s", ethtool(name, &info) ? info.driver : "");
}

void device_queues(const char *name, uint32_t *queues, uint32_t *max_queues)
{
	struct ethtool_channels channels = { ETHTOOL_GCHANNELS };

	ethtool(name, &channels);
	*queues = channels.combined_count + channels.rx_count;
	*max_queues = channels.max_combined ?: channels.max_rx;
}

bool device_coalesces(const char *name)
{
	return ethtool(name, &(struct ethtool_coalesce){ ETHTOOL_GCOALESCE });
}

/* NULL if there are none. The caller frees them. */
static struct ethtool_gstrings *read_names(const char *name, enum ethtool_stringset set)
{
	struct ethtool_sset_info *info __free = allocate(1, sizeof(*info) + sizeof(info->data[0]));
	struct ethtool_gstrings *names;

	*info = (struct ethtool_sset_info){ ETHTOOL_GSSET_INFO, .sset_mask = 1ULL << set };
	if (!ethtool(name, info) || !info->sset_mask || !info->data[0])
		return NULL;
	names = allocate(1, sizeof(*names) +
				    ((size_t)info->data[0] + SPARE_ENTRIES) * ETH_GSTRING_LEN);
	*names = (struct ethtool_gstrings){ ETHTOOL_GSTRINGS, set };
	if (ethtool(name, names))
		return names;
	free(names);
	return NULL;
}

static const char *name_at(const struct ethtool_gstrings *names, size_t index)
{
	return (const char *)names->data + index * ETH_GSTRING_LEN;
}

/* The position of @wanted in one of the device's lists of names, or -1. */
static int find_name(const char *name, enum ethtool_stringset set, const char *wanted)
{
	struct ethtool_gstrings *names __free = read_names(name, set);

	for (uint32_t i = 0; names && i < names->len; i++)
		if (!strncmp(name_at(names, i), wanted, ETH_GSTRING_LEN))
			return (int)i;
	return -1;
}

bool device_has(const char *name, const char *feature)
{
	int bit = find_name(name, ETH_SS_FEATURES, feature), words = bit / 32 + 1;
	struct ethtool_gfeatures *states __free =
		allocate(1, sizeof(*states) + words * sizeof(states->features[0]));

	*states = (struct ethtool_gfeatures){ ETHTOOL_GFEATURES, words };
	return bit >= 0 && ethtool(name, states) &&
	       states->features[bit / 32].active >> bit % 32 & 1;
}

bool device_has_private(const char *name, const char *flag)
{
	int bit = find_name(name, ETH_SS_PRIV_FLAGS, flag);
	struct ethtool_value flags = { ETHTOOL_GPFLAGS };

	return bit >= 0 && bit < 32 && ethtool(name, &flags) && flags.data >> bit & 1;
}

struct statistics device_statistics(const char *name)
{
	struct ethtool_gstrings *names __free = read_names(name, ETH_SS_STATS);
	struct ethtool_stats *values __free = NULL;
	struct statistics statistics = {};

	if (!names)
		return statistics;
	values = allocate(1, sizeof(*values) + ((size_t)names->len + SPARE_ENTRIES) *
						       sizeof(values->data[0]));
	values->cmd = ETHTOOL_GSTATS;
	if (!ethtool(name, values) || values->n_stats != names->len)
		return statistics;
	for (uint32_t i = 0; i < names->len; i++) {
		struct statistic *statistic = append(statistics.items, statistics.count);

		memcpy(statistic->name, name_at(names, i), ETH_GSTRING_LEN);
		statistic->value = values->data[i];
	}
	return statistics;
}

static void on_namespace(const struct nlmsghdr *reply, void *data)
{
	const struct nlattr *attrs[NETNSA_MAX + 1];

	reply_attrs(reply, sizeof(struct rtgenmsg), attrs);
	*(int *)data = (int)attr_u32(attrs[NETNSA_NSID]);
}

static int namespace_id(int fd)
{
	struct request request;
	int id = -1;

	request_start(&request, RTM_GETNSID, 0, sizeof(struct rtgenmsg));
	mnl_attr_put_u32(&request.header, NETNSA_FD, fd);
	request_send(&request, on_namespace, &id);
	return id;
}

static int open_namespace(int id, struct text *path)
{
	glob_t paths = {};
	int fd = -1;

	glob("/run/netns/*", 0, NULL, &paths);
	glob("/proc/[0-9]*/ns/net", GLOB_APPEND, NULL, &paths);
	for (size_t i = 0; i < paths.gl_pathc && fd < 0; i++) {
		*path = text("%s", paths.gl_pathv[i]);
		fd = open(path->s, O_RDONLY | O_CLOEXEC);
		if (fd >= 0 && namespace_id(fd) != id)
			close_fd(&fd);
	}
	globfree(&paths);
	return fd;
}

static bool describe_peer(uint32_t ifindex, struct peer *peer)
{
	if (!if_indextoname(ifindex, peer->name))
		return false;
	peer->receives_xdp = device_has(peer->name, "rx-gro");
	peer->offloads_checksums = device_has(peer->name, "tx-checksum-ip-generic");
	return true;
}

bool veth_peer(const struct link *link, struct peer *peer)
{
	int home __cleanup(close_fd) = open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC);
	int away __cleanup(close_fd) = -1;
	bool found;

	*peer = (struct peer){};
	if (link->peer_namespace < 0)
		return describe_peer(link->peer, peer);
	away = open_namespace(link->peer_namespace, &peer->namespace);
	if (home < 0 || away < 0 || setns(away, CLONE_NEWNET))
		return false;
	found = describe_peer(link->peer, peer);
	if (setns(home, CLONE_NEWNET))
		abort(); /* all that followed would be about the wrong host */
	return found;
}
