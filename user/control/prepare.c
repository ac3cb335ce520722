// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <unistd.h>

#include "path.h"
#include "prepare.h"
#include "sys/netlink.h"
#include "sys/sysctl.h"

#define LOOPBACK 1
#define LOCAL_ROUTE_WAIT_MS 1000
#define RP_FILTER_STRICT 1
#define RP_FILTER_LOOSE 2

bool vip_is_local(const union pchlb_addr *vip)
{
	struct path path;

	return route_get(vip, &path) == RTN_LOCAL;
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

int vip_add(const union pchlb_addr *vip)
{
	int error = change_address(vip, RTM_NEWADDR, NLM_F_CREATE | NLM_F_EXCL);

	if (error && error != -EEXIST)
		return fail_in("cannot add %s to lo", addr_text(vip).s);
	/*
	 * The kernel adds an IPv6 address's local route a moment later, from a work queue. If that
	 * never comes, as while lo is down, "pchlb doctor" says that the VIP is missing.
	 */
	for (int ms = 0; ms < LOCAL_ROUTE_WAIT_MS && !vip_is_local(vip); ms++)
		usleep(1000);
	return 0;
}

int vip_remove(const union pchlb_addr *vip)
{
	int error = change_address(vip, RTM_DELADDR, 0);

	return error && error != -EADDRNOTAVAIL ?
		       fail_in("cannot remove %s from lo", addr_text(vip).s) :
		       0;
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

size_t backend_sysctls(const struct link *link, struct sysctl_advice advice[MAX_ADVICE])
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
			"packets are dropped if the way back to their client is another interface"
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

int sysctls_prepare(struct pchlb_agent_state *state, const struct link *link)
{
	struct sysctl_advice advice[MAX_ADVICE];
	size_t count = backend_sysctls(link, advice);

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
