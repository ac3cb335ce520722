// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "abi/agent.h"
#include "agent.h"
#include "prepare.h"
#include "store/core/balancer.h"
#include "sys/addresses.h"
#include "sys/lock.h"

#define MAP_VIPS "pchlb_vips"
#define MAP_VIP_NETS "pchlb_vip_nets"
#define MAP_OWN "pchlb_own"
#define MAP_REFUSALS "pchlb_refusals"
#define MAP_SOURCES "pchlb_sources"
#define MAP_VISITS "pchlb_visits"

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
	if (maps_of_program(&agent->maps, attachment->program, NULL))
		return -1;
	return map_state(agent, exclusive);
}

void agent_close(struct agent *agent)
{
	unmap_memory(&agent->maps, PCHLB_AGENT_STATE_MAP, agent->state);
	agent->state = NULL;
	maps_close(&agent->maps);
	survey_free(&agent->survey);
	unlock_namespace(&agent->lock);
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

static struct pchlb_prefix_key trie_key(const struct prefix *prefix)
{
	struct pchlb_prefix_key key = { prefix->bits };

	memcpy(key.bytes, &prefix->addr, sizeof(key.bytes));
	return key;
}

/* Adds the keys of a trie, if the agent has that map, to the list and sorts it. */
static void read_trie(int fd, struct prefix **prefixes, size_t *count)
{
	struct pchlb_prefix_key key;

	for (void *at = NULL; !bpf_map_get_next_key(fd, at, &key); at = &key)
		*append(*prefixes, *count) =
			(struct prefix){ addr_from_bytes(key.bytes, sizeof(key.bytes)), key.bits };
	sort(*prefixes, *count, sizeof(**prefixes), by_prefix);
}

int agent_read(const struct agent *agent, struct agent_config *config)
{
	int vips = maps_fd(&agent->maps, MAP_VIPS);
	union pchlb_addr vip;

	if (check_readable(agent))
		return -1;
	config->options = agent->state->options;
	for (void *at = NULL; !bpf_map_get_next_key(vips, at, &vip); at = &vip)
		*append(config->vips, config->vip_count) = (struct prefix){ vip, 128 };
	read_trie(maps_fd(&agent->maps, MAP_VIP_NETS), &config->vips, &config->vip_count);
	read_trie(maps_fd(&agent->maps, MAP_SOURCES), &config->sources, &config->source_count);
	return 0;
}

struct pchlb_agent_refusals agent_refusals(const struct agent *agent)
{
	struct pchlb_agent_refusals refusals = {};
	uint32_t key = 0;

	bpf_map_lookup_elem(maps_fd(&agent->maps, MAP_REFUSALS), &key, &refusals);
	return refusals;
}

size_t agent_visits(const struct agent *agent, uint64_t ms,
		    union pchlb_agent_visit visits[PCHLB_AGENT_VISITS])
{
	int fd = maps_fd(&agent->maps, MAP_VISITS);
	uint64_t now = now_ns(), since = (now - min(now, ms * NS_PER_MS)) >> PCHLB_VISIT_SHIFT;
	size_t count = 0;

	/* An agent of an earlier release has no such map. */
	for (uint32_t place = 0; fd >= 0 && place < PCHLB_AGENT_VISITS; place++)
		if (!bpf_map_lookup_elem(fd, &place, &visits[count]) && visits[count].proto &&
		    visits[count].time >= since)
			count++;
	return count;
}

/* Whether the command has put exactly these on loopback. */
static bool added_vips(const struct agent *agent, const struct prefix *vips)
{
	struct pchlb_prefix_key key = trie_key(vips);
	struct pchlb_agent_vip entry;

	if (vips->bits == 128)
		return !bpf_map_lookup_elem(maps_fd(&agent->maps, MAP_VIPS), &vips->addr, &entry) &&
		       entry.added;
	/* A trie answers with the longest prefix that matches, which may be a shorter one. */
	return !bpf_map_lookup_elem(maps_fd(&agent->maps, MAP_VIP_NETS), &key, &entry) &&
	       entry.added == vips->bits;
}

/*
 * Whether @vips may be local only by what the command has added for @config, which it may remove.
 */
static bool relies_on_added(const struct agent *agent, const struct agent_config *config,
			    const struct prefix *vips)
{
	union pchlb_addr last = prefix_last(vips);

	for_each(other, config->vips, config->vip_count)
		if ((prefix_has(other, &vips->addr) || prefix_has(other, &last)) &&
		    added_vips(agent, other))
			return added_vips(agent, vips) || !has_own_route(vips);
	return false;
}

static int put_vips(const struct agent *agent, const struct prefix *vips, bool added)
{
	struct pchlb_agent_vip entry = { .added = added ? vips->bits : 0 };
	struct pchlb_prefix_key key = trie_key(vips);
	bool single = vips->bits == 128;

	if (bpf_map_update_elem(maps_fd(&agent->maps, single ? MAP_VIPS : MAP_VIP_NETS),
				single ? (void *)key.bytes : &key, &entry, BPF_ANY))
		return fail_system("cannot add VIP %s (the limit is %u)", vips_text(vips).s,
				   PCHLB_AGENT_MAX_VIPS);
	return 0;
}

/* Any beyond the map's size are left out. */
int agent_note_addresses(const struct agent *agent)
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

/* @running is the configuration of @old. */
static int fill_maps(struct agent *new, const struct agent *old, const struct agent_config *running,
		     const struct agent_config *config)
{
	if (old->state)
		*new->state = *old->state;
	new->state->options = config->options;
	for_each(vips, config->vips, config->vip_count)
		if (put_vips(new, vips,
			     config->options.prepare && (!vips_are_local(vips) ||
							 relies_on_added(old, running, vips))))
			return -1;
	for_each(source, config->sources, config->source_count) {
		struct pchlb_prefix_key key = trie_key(source);

		if (bpf_map_update_elem(maps_fd(&new->maps, MAP_SOURCES), &key, &key.bits, BPF_ANY))
			return fail_system("cannot add source %s (the limit is %u)",
					   prefix_text(source).s, PCHLB_AGENT_MAX_PREFIXES);
	}
	return agent_note_addresses(new);
}

/* Undoes what @old prepared and @next does not need. */
static int unprepare(const struct agent *old, const struct agent *next)
{
	struct agent_config running __cleanup(agent_config_free) = {};

	if (agent_read(old, &running))
		return -1;
	for_each(vips, running.vips, running.vip_count)
		if (added_vips(old, vips) && !added_vips(next, vips) && vips_remove(vips))
			return -1;
	if (next->state && next->state->options.prepare)
		return 0;
	return sysctls_restore(old->state);
}

static int prepare(struct agent *agent, const struct agent_config *config)
{
	/* The sysctls first, so that the host never answers ARP for a VIP. */
	for_each(attachment, agent->survey.items, agent->survey.count)
		if (attachment->role == ROLE_AGENT &&
		    sysctls_prepare(agent->state, config, attachment->link))
			return -1;
	for_each(vip, config->vips, config->vip_count)
		if (added_vips(agent, vip) && vips_add(vip))
			return -1;
	return 0;
}

static bool is_wanted(const struct survey *survey, const struct interfaces *added,
		      const struct link *link)
{
	for_each(interface, added->items, added->count)
		if (link_by_name(&survey->links, interface->name) == link)
			return true;
	return survey_find(survey, link, ROLE_AGENT);
}

/* Puts a program on @added, and on all interfaces that have the agent. */
static int install(const struct survey *survey, const struct interfaces *added, enum hook hook,
		   int program)
{
	for_each(link, survey->links.items, survey->links.count) {
		const struct attachment *old = survey_find_at(survey, link, ROLE_AGENT, hook);

		if (!is_wanted(survey, added, link))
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

int agent_check(const struct agent *agent, const struct agent_config *config)
{
	const struct survey *survey = &agent->survey;

	for_each(interface, config->interfaces.items, config->interfaces.count)
		if (!link_by_name(&survey->links, interface->name))
			return -1;
	for_each(link, survey->links.items, survey->links.count)
		if (is_wanted(survey, &config->interfaces, link) && hook_check_egress(link))
			return fail_in("%s", "the agent needs an egress program");
	return 0;
}

static bool is_in_place(const struct survey *survey, const struct link *link, enum hook hook)
{
	const struct attachment *attachment = survey_find_at(survey, link, ROLE_AGENT, hook);

	return attachment && !attachment->misplaced;
}

static bool is_prepared(const struct agent_config *config, const struct link *link)
{
	struct sysctl_advice advice[MAX_ADVICE];

	for_each(vips, config->vips, config->vip_count)
		if (!vips_are_local(vips))
			return false;
	return !backend_sysctls(config, link, advice);
}

bool agent_is_as(const struct agent *agent, const struct agent_config *config)
{
	struct agent_config running __cleanup(agent_config_free) = {};
	const struct survey *survey = &agent->survey;

	if (agent_read(agent, &running) || !agent_config_equal(&running, config))
		return false;
	for_each(link, survey->links.items, survey->links.count) {
		if (!is_wanted(survey, &config->interfaces, link))
			continue;
		if (!is_in_place(survey, link, HOOK_TC) ||
		    !is_in_place(survey, link, HOOK_TC_EGRESS) ||
		    (config->options.prepare && !is_prepared(config, link)))
			return false;
	}
	return true;
}

/* New programs with new maps replace the old, so no packet sees half a configuration. */
int agent_attach(struct agent *agent, const struct agent_config *config)
{
	struct agent_config running __cleanup(agent_config_free) = {};
	int ingress, egress;
	AGENT(new);

	if (agent_check(agent, config))
		return -1;
	if (agent->state &&
	    (agent_read(agent, &running) || maps_share(&new.maps, &agent->maps, MAP_STATS)))
		return -1;
	ingress = program_load(ROLE_AGENT, HOOK_TC, &new.maps);
	egress = ingress < 0 ? -1 : program_load(ROLE_AGENT, HOOK_TC_EGRESS, &new.maps);
	if (egress < 0 || map_state(&new, true) || fill_maps(&new, agent, &running, config))
		return -1;
	if (!config->options.prepare)
		memset(new.state->saved, 0, sizeof(new.state->saved));
	if (agent->state && unprepare(agent, &new))
		return -1;
	if (install(&agent->survey, &config->interfaces, HOOK_TC, ingress) ||
	    install(&agent->survey, &config->interfaces, HOOK_TC_EGRESS, egress))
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
