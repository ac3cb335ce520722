// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <unistd.h>

#include "path.h"
#include "prepare.h"
#include "sys/netlink.h"
#include "sys/sysctl.h"

#define LOOPBACK 1
#define LOCAL_ROUTE_WAIT_MS 1000
#define NONLOCAL_BIND "ipv6/ip_nonlocal_bind"
#define RP_FILTER_STRICT 1
#define RP_FILTER_LOOSE 2

bool addr_is_local(const union pchlb_addr *addr)
{
	struct path path;

	return route_get(addr, &path) == RTN_LOCAL;
}

/* Its two ends stand for a prefix. */
bool vips_are_local(const struct prefix *vips)
{
	union pchlb_addr last = prefix_last(vips);

	return addr_is_local(&vips->addr) && (vips->bits == 128 || addr_is_local(&last));
}

struct route_search {
	const struct prefix *wanted;
	bool found;
};

static void on_local_route(const struct nlmsghdr *reply, void *data)
{
	struct route_search *search = data;
	struct prefix to = route_destination(reply);

	search->found |= !prefix_compare(&to, search->wanted);
}

bool has_own_route(const struct prefix *vips)
{
	struct route_search search = { vips };
	struct request request;
	struct rtmsg *route = request_start(&request, RTM_GETROUTE, NLM_F_DUMP, sizeof(*route));

	*route = (struct rtmsg){ addr_family(&vips->addr), .rtm_table = RT_TABLE_LOCAL,
				 .rtm_type = RTN_LOCAL };
	request.filtered = true;
	return !request_send(&request, on_local_route, &search) && search.found;
}

static int change_local_route(const struct prefix *vips, uint16_t type, uint16_t flags)
{
	struct request request;
	struct rtmsg *route = request_start(&request, type, flags, sizeof(*route));

	*route = (struct rtmsg){ .rtm_table = RT_TABLE_LOCAL,
				 .rtm_protocol = RTPROT_STATIC,
				 .rtm_scope = RT_SCOPE_HOST,
				 .rtm_type = RTN_LOCAL };
	route_put_destination(&request, route, vips);
	mnl_attr_put_u32(&request.header, RTA_OIF, LOOPBACK);
	return request_send(&request, NULL, NULL);
}

static int change_address(const union pchlb_addr *vip, uint16_t type, uint16_t flags)
{
	struct request request;
	struct ifaddrmsg *header = request_start(&request, type, flags, sizeof(*header));
	/* Scope host, or in IPv6 deprecation, keeps the host from choosing it as its own source. */
	struct ifa_cacheinfo deprecated = { .ifa_valid = UINT32_MAX };

	*header = (struct ifaddrmsg){ addr_family(vip), addr_size(vip) * 8, IFA_F_NODAD,
				      RT_SCOPE_HOST, LOOPBACK };
	request_put_addr(&request, IFA_LOCAL, vip);
	if (!pchlb_addr_is_v4(vip))
		mnl_attr_put(&request.header, IFA_CACHEINFO, sizeof(deprecated), &deprecated);
	return request_send(&request, NULL, NULL);
}

int vips_add(const struct prefix *vips)
{
	const uint16_t flags = NLM_F_CREATE | NLM_F_EXCL;
	int error = vips->bits == 128 ? change_address(&vips->addr, RTM_NEWADDR, flags) :
					change_local_route(vips, RTM_NEWROUTE, flags);

	if (error && error != -EEXIST)
		return fail_in("cannot add %s to lo", vips_text(vips).s);
	/*
	 * The kernel adds an IPv6 address's local route a moment later, from a work queue. If that
	 * never comes, as while lo is down, "pchlb doctor" says that the VIP is missing.
	 */
	for (int ms = 0; ms < LOCAL_ROUTE_WAIT_MS && !vips_are_local(vips); ms++)
		usleep(1000);
	return 0;
}

int vips_remove(const struct prefix *vips)
{
	int error = vips->bits == 128 ? change_address(&vips->addr, RTM_DELADDR, 0) :
					change_local_route(vips, RTM_DELROUTE, 0);

	if (error && error != -EADDRNOTAVAIL && error != -ESRCH)
		return fail_in("cannot remove %s from lo", vips_text(vips).s);
	return 0;
}

struct text vips_add_command(const struct prefix *vips)
{
	return text("ip %s %s dev lo", vips->bits == 128 ? "addr add" : "route add local",
		    vips_text(vips).s);
}

static struct text conf_name(const char *interface, const char *key)
{
	return text("ipv4/conf/%s/%s", interface, key);
}

/* For these keys the kernel takes the higher of the two. */
static long in_effect(const struct link *link, const char *key)
{
	long all = sysctl_read(conf_name("all", key).s),
	     own = sysctl_read(conf_name(link->name, key).s);

	return max(all, own);
}

static size_t ipv4_sysctls(const struct link *link, struct sysctl_advice advice[MAX_ADVICE])
{
	size_t count = 0;

	if (!in_effect(link, "arp_ignore"))
		advice[count++] = (struct sysctl_advice){ conf_name("all", "arp_ignore"), 1,
							  "this host answers ARP for the VIP" };
	if (in_effect(link, "arp_announce") < 2)
		advice[count++] =
			(struct sysctl_advice){ conf_name("all", "arp_announce"), 2,
						"this host claims the VIP when it sends ARP" };
	if (in_effect(link, "rp_filter") == RP_FILTER_STRICT)
		advice[count++] = (struct sysctl_advice){
			conf_name(link->name, "rp_filter"), RP_FILTER_LOOSE,
			"packets are dropped if the way back to their client is another interface",
			true
		};
	return count;
}

size_t backend_sysctls(const struct agent_config *config, const struct link *link,
		       struct sysctl_advice advice[MAX_ADVICE])
{
	bool any_v4 = false, any_v6_prefix = false;
	size_t count;

	for_each(vips, config->vips, config->vip_count) {
		any_v4 |= pchlb_addr_is_v4(&vips->addr);
		any_v6_prefix |= !pchlb_addr_is_v4(&vips->addr) && vips->bits < 128;
	}
	count = any_v4 ? ipv4_sysctls(link, advice) : 0;
	/* Unlike IPv4, IPv6 does not take a local route as proof that an address is the host's. */
	if (any_v6_prefix && !sysctl_read(NONLOCAL_BIND))
		advice[count++] = (struct sysctl_advice){
			text(NONLOCAL_BIND), 1,
			"a UDP server cannot reply from an address of an IPv6 prefix of VIPs"
		};
	return count;
}

static int remember(struct pchlb_agent_state *state, const char *name)
{
	for_each(saved, state->saved, ARRAY_SIZE(state->saved)) {
		if (!saved->name[0]) {
			saved->value = (int)sysctl_read(name);
			snprintf(saved->name, sizeof(saved->name), "%.59s", name);
		}
		if (!strcmp(saved->name, name))
			return 0;
	}
	return fail("the agent can restore at most %d sysctls; prepare fewer interfaces",
		    PCHLB_AGENT_SYSCTLS);
}

int sysctls_prepare(struct pchlb_agent_state *state, const struct agent_config *config,
		    const struct link *link)
{
	struct sysctl_advice advice[MAX_ADVICE];
	size_t count = backend_sysctls(config, link, advice);

	for_each(item, advice, count)
		if (remember(state, item->name.s) || sysctl_write(item->name.s, item->value))
			return -1;
	return 0;
}

int sysctls_restore(struct pchlb_agent_state *state)
{
	for_each(saved, state->saved, ARRAY_SIZE(state->saved)) {
		/* Its interface may be gone. */
		if (saved->name[0] && sysctl_read(saved->name) >= 0 &&
		    sysctl_write(saved->name, saved->value))
			return -1;
		saved->name[0] = '\0';
	}
	return 0;
}
