// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Hooks, drivers, offloads and veth peers. */
#include "control/patterns.h"
#include "control/ports.h"
#include "examine.h"
#include "sys/device.h"
#include "sys/nics.h"

static void examine_peer(struct findings *findings, const struct link *link)
{
	struct text enter = {};
	struct peer peer;

	if (!veth_peer(link, &peer)) {
		report(findings, "veth-peer", ADVICE,
		       text("native XDP on %s needs 'gro on tx off' on its peer, which is out of sight",
			    link->name),
		       text("pchlb attach %s --hook tc", shell_word(link->name).s));
		return;
	}
	if (peer.receives_xdp && !peer.offloads_checksums)
		return;
	if (peer.namespace.s[0])
		enter = text("nsenter --net=%s ", shell_word(peer.namespace.s).s);
	report(findings, "veth-peer", PROBLEM,
	       text("native XDP on %s %s", link->name,
		    peer.receives_xdp ?
			    "gets unfinished checksums from its peer, and sends them on" :
			    "sends frames that its peer throws away"),
	       text("%sethtool -K %s gro on tx off", enter.s, shell_word(peer.name).s));
}

static void examine_offloads(struct findings *findings, const struct link *link)
{
	static const char *const harmful[] = { "rx-lro", "rx-gro-list" };

	for_each(feature, harmful, ARRAY_SIZE(harmful))
		if (device_has(link->name, *feature))
			report(findings, "offload", PROBLEM,
			       text("%s on %s merges packets so that they cannot be sent on",
				    *feature, link->name),
			       text("ethtool -K %s %s off", shell_word(link->name).s, *feature));
}

/* Whether another hook would be better. */
static void examine_choice(struct findings *findings, const struct attachment *attachment)
{
	const struct link *link = attachment->link;
	struct nics nics __cleanup(nics_free) = nics_read(link);
	struct objection objection = xdp_objection(&nics);
	struct text name = shell_word(link->name);
	bool native = attachment->hook == HOOK_XDP;
	/* At tc, any XDP program is someone else's. */
	bool taken = attachment->hook == HOOK_TC && (link->xdp_native || link->xdp_generic);

	if (native && objection.why.s[0])
		report(findings, "hook", objection.loses_packets ? PROBLEM : ADVICE,
		       text("native XDP does not suit %s: %s", link->name, objection.why.s),
		       text("pchlb attach %s --hook tc", name.s));
	else if (!native && !taken && link_is(link, "") && !objection.why.s[0] &&
		 xdp_is_offered(nics.items))
		report(findings, "hook", ADVICE,
		       text("the driver %s of %s has native XDP, which is faster",
			    nics.items->driver, link->name),
		       text("pchlb attach %s --hook xdp", name.s));
	else if (attachment->hook == HOOK_XDP_GENERIC)
		report(findings, "hook", ADVICE,
		       text("generic XDP on %s is slower than tc", link->name),
		       text("pchlb attach %s --hook tc", name.s));
}

static void examine_hook(struct findings *findings, const struct survey *survey,
			 const struct attachment *attachment)
{
	const struct link *link = attachment->link;
	struct text name = shell_word(link->name);

	if (!(link->flags & IFF_UP))
		report(findings, "link-down", PROBLEM, text("%s is down", link->name),
		       text("ip link set dev %s up", name.s));
	if (attachment->hook != HOOK_TC && !survey_find(survey, link, ROLE_PUNT_HANDLER))
		report(findings, "assistant", PROBLEM,
		       text("XDP on %s has no punt handler at tc, so it cannot resolve next hops or answer",
			    link->name),
		       text("pchlb attach %s", name.s));
	examine_choice(findings, attachment);
	if (attachment->hook == HOOK_XDP && link_is(link, "veth"))
		examine_peer(findings, link);
	examine_offloads(findings, link);
}

static void examine_missing(struct findings *findings, const struct balancer *balancer)
{
	struct interface wanted = {};

	memcpy(wanted.name, balancer->state->missing_interface, sizeof(wanted.name) - 1);
	if (wanted.name[0] && !interface_exists(&balancer->survey.links, &wanted))
		report(findings, "interface-missing",
		       interface_is_pattern(wanted.name) ? ADVICE : PROBLEM,
		       text("the daemon's file lists the interface %s, which is missing",
			    quoted(wanted.name).s),
		       text("ip link"));
}

void examine_hooks(struct findings *findings, const struct balancer *balancer)
{
	const struct link *outdated = outdated_link(balancer);

	examine_missing(findings, balancer);
	if (outdated)
		report(findings, "redirect", PROBLEM,
		       text("XDP redirects packets to %s, whose driver can no longer send them all",
			    outdated->name),
		       text("pchlb attach %s", shell_word(outdated->name).s));
	for_each(attachment, balancer->survey.items, balancer->survey.count)
		if (attachment->role == ROLE_BALANCER && attachment->hook != HOOK_TC_EGRESS)
			examine_hook(findings, &balancer->survey, attachment);
}
