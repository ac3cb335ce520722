// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "abi/agent.h"
#include "agent.h"
#include "prepare.h"
#include "sys/addresses.h"
#include "store/balancer.h"
#include "sys/lock.h"

#define MAP_VIPS "pchlb_vips"
#define MAP_OWN "pchlb_own"
#define MAP_SOURCES "pchlb_sources"

static int map_state(struct agent *agent, bool writable)
{
	agent->state = map_memory(&agent->maps, PCHLB_AGENT_STATE_MAP, writable);
	return agent->state ? 0 : -1;
}

int agent_find(struct agent *agent, bool exclusive)
{
	const struct attachment *attachment;

	if (!is_privileged())
		return -1;
	agent->lock = lock_namespace(exclusive);
	if (agent->lock < 0 || survey_take(&agent->survey))
		return -1;
	attachment = survey_find(&agent->survey, NULL, ROLE_AGENT);
	if (!attachment)
		return 0;
	if (maps_of_program(&agent->maps, attachment->program))
		return -1;
	return map_state(agent, exclusive);
}

void agent_close(struct agent *agent)
{
	unmap_memory(&agent->maps, PCHLB_AGENT_STATE_MAP, agent->state);
	agent->state = NULL;
	maps_close(&agent->maps);
	survey_free(&agent->survey);
	close_fd(&agent->lock);
}

void agent_config_free(struct agent_config *config)
{
	free(config->vips);
	free(config->sources);
}

static int check_readable(const struct agent *agent)
{
	if (!agent->state)
		return fail("no agent is attached in this network namespace; "
			    "start with 'pchlb agent attach'");
	if (agent->state->layout != PCHLB_AGENT_LAYOUT)
		return fail(
			"the agent has map layout %u, and this pchlb knows only layout %u; use "
			"the release that attached it, or start afresh with 'pchlb agent detach'",
			agent->state->layout, PCHLB_AGENT_LAYOUT);
	return 0;
}

int agent_read(const struct agent *agent, struct agent_config *config)
{
	int vips = maps_fd(&agent->maps, MAP_VIPS), sources = maps_fd(&agent->maps, MAP_SOURCES);
	struct pchlb_prefix_key key;
	union pchlb_addr vip;

	if (check_readable(agent))
		return -1;
	config->options = agent->state->options;
	for (void *at = NULL; !bpf_map_get_next_key(vips, at, &vip); at = &vip)
		*append(config->vips, config->vip_count) = vip;
	for (void *at = NULL; !bpf_map_get_next_key(sources, at, &key); at = &key)
		*append(config->sources, config->source_count) =
			(struct prefix){ addr_from_bytes(key.bytes, sizeof(key.bytes)), key.bits };
	sort(config->vips, config->vip_count, sizeof(*config->vips), by_addr);
	sort(config->sources, config->source_count, sizeof(*config->sources), by_addr);
	return 0;
}

static bool added_vip(const struct agent *agent, const union pchlb_addr *vip)
{
	struct pchlb_agent_vip entry;

	return !bpf_map_lookup_elem(maps_fd(&agent->maps, MAP_VIPS), vip, &entry) && entry.added;
}

/* The agent never passes a packet on to one of these. Any beyond the map's size are left out. */
static int note_own_addresses(const struct agent *agent)
{
	struct host_addresses own __cleanup(host_addresses_free) = {};
	uint8_t present = true;

	if (host_addresses_read(&own))
		return -1;
	for_each(address, own.items, min(own.count, PCHLB_AGENT_MAX_ADDRESSES))
		if (bpf_map_update_elem(maps_fd(&agent->maps, MAP_OWN), &address->addr, &present,
					BPF_ANY))
			return fail_system("cannot add the address %s",
					   addr_text(&address->addr).s);
	return 0;
}

static int fill_maps(struct agent *new, const struct agent *old, const struct agent_config *config)
{
	if (old->state)
		*new->state = *old->state;
	new->state->options = config->options;
	for_each(vip, config->vips, config->vip_count) {
		struct pchlb_agent_vip entry = {
			.added = config->options.prepare &&
				 (added_vip(old, vip) || !vip_is_local(vip)),
		};

		if (bpf_map_update_elem(maps_fd(&new->maps, MAP_VIPS), vip, &entry, BPF_ANY))
			return fail_system("cannot add VIP %s (the limit is %u)", addr_text(vip).s,
					   PCHLB_AGENT_MAX_VIPS);
	}
	for_each(source, config->sources, config->source_count) {
		struct pchlb_prefix_key key = { source->bits };

		memcpy(key.bytes, &source->addr, sizeof(key.bytes));
		if (bpf_map_update_elem(maps_fd(&new->maps, MAP_SOURCES), &key, &key.bits, BPF_ANY))
			return fail_system("cannot add source %s (the limit is %u)",
					   prefix_text(source).s, PCHLB_AGENT_MAX_PREFIXES);
	}
	return note_own_addresses(new);
}

/* Undoes what @old prepared and @new does not need. */
static int unprepare(const struct agent *old, const struct agent *new)
{
	int vips = maps_fd(&old->maps, MAP_VIPS);
	union pchlb_addr vip;

	for (void *at = NULL; !bpf_map_get_next_key(vips, at, &vip); at = &vip)
		if (added_vip(old, &vip) && !added_vip(new, &vip) && vip_remove(&vip))
			return -1;
	if (new->state &&new->state->options.prepare)
		return 0;
	return sysctls_restore(old->state);
}

static int prepare(struct agent *agent, const struct agent_config *config)
{
	bool any_v4 = false;

	for_each(vip, config->vips, config->vip_count)
		any_v4 |= pchlb_addr_is_v4(vip);
	/* The sysctls first, so that the host never answers ARP for a VIP. */
	for_each(attachment, agent->survey.items, agent->survey.count)
		if (any_v4 && attachment->role == ROLE_AGENT &&
		    sysctls_prepare(agent->state, attachment->link))
			return -1;
	for_each(vip, config->vips, config->vip_count)
		if (added_vip(agent, vip) && vip_add(vip))
			return -1;
	return 0;
}

/* Puts a program on @added, which may be NULL, and on all interfaces that have the agent. */
static int install(const struct survey *survey, const struct link *added, enum hook hook,
		   int program)
{
	for_each(link, survey->links.items, survey->links.count) {
		const struct attachment *old = survey_find_at(survey, link, ROLE_AGENT, hook);

		if (link != added && !survey_find(survey, link, ROLE_AGENT))
			continue;
		if (old && old->misplaced) {
			if (hook_detach(old))
				return -1;
			old = NULL;
		}
		if (old ? hook_replace(old, program) : hook_attach(link, hook, ROLE_AGENT, program))
			return -1;
	}
	return 0;
}

static int check_egress(const struct survey *survey, const struct link *added)
{
	for_each(link, survey->links.items, survey->links.count)
		if ((link == added || survey_find(survey, link, ROLE_AGENT)) &&
		    hook_check_egress(link))
			return fail_in("%s", "the agent needs an egress program");
	return 0;
}

/* New programs with new maps replace the old, so no packet sees half a configuration. */
int agent_attach(struct agent *agent, const struct link *link, const struct agent_config *config)
{
	int ingress, egress;
	AGENT(new);

	if (check_egress(&agent->survey, link))
		return -1;
	if (agent->state &&
	    (check_readable(agent) || maps_share(&new.maps, &agent->maps, MAP_STATS)))
		return -1;
	ingress = program_load(ROLE_AGENT, HOOK_TC, &new.maps);
	egress = ingress < 0 ? -1 : program_load(ROLE_AGENT, HOOK_TC_EGRESS, &new.maps);
	if (egress < 0 || map_state(&new, true) || fill_maps(&new, agent, config))
		return -1;
	if (agent->state && unprepare(agent, &new))
		return -1;
	if (!config->options.prepare)
		memset(new.state->saved, 0, sizeof(new.state->saved));
	if (install(&agent->survey, link, HOOK_TC, ingress) ||
	    install(&agent->survey, link, HOOK_TC_EGRESS, egress))
		return -1;
	if (!config->options.prepare)
		return 0;
	if (survey_take(&new.survey))
		return -1;
	return prepare(&new, config);
}

int agent_detach(struct agent *agent)
{
	if (agent->state && !check_readable(agent) && unprepare(agent, &(struct agent){}))
		return -1;
	for_each(attachment, agent->survey.items, agent->survey.count)
		if (attachment->role == ROLE_AGENT && hook_detach(attachment))
			return -1;
	return 0;
}
