// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "allow.h"
#include "change.h"
#include "model/placement/history.h"
#include "model/placement/slots.h"
#include "model/service/addresses.h"

void change_add_interface(const char *name, const char *hook, void *interfaces)
{
	json_array_append_new(interfaces,
			      json_pack("{ss so ss*}", "action", hook ? "attach" : "detach", "name",
					json_text(name), "hook", hook));
}

/* The settings that differ, each with its old value and its new one. */
static json_t *settings_changes(const struct setting *table, const void *before, const void *after,
				bool added)
{
	json_t *changes = json_object();

	for_each_setting(setting, table)
		if (setting_differs(setting, before, after))
			json_object_set_new(
				changes, json_key(setting->name).s,
				json_pack("{so so}", "from",
					  added ? json_null() : json_setting(setting, before), "to",
					  json_setting(setting, after)));
	return changes;
}

static json_t *item(const char *action, struct text address, json_t *settings)
{
	return json_pack("{ss ss so}", "action", action, "address", address.s, "settings",
			 settings);
}

static json_t *backend_changes(const struct service *before, const struct service *after)
{
	const struct backend plain = backend_default();
	json_t *changes = json_array();

	for_each(old, before->backends, before->backend_count)
		if (!service_backend(after, &old->at))
			json_array_append_new(
				changes, item("remove", endpoint_text(&old->at), json_object()));
	for_each(new, after->backends, after->backend_count) {
		const struct backend *old = service_backend(before, &new->at);

		if (!old || settings_differ(backend_settings, &old->options, &new->options))
			json_array_append_new(
				changes,
				item(old ? "change" : "add", endpoint_text(&new->at),
				     settings_changes(backend_settings, &(old ?: &plain)->options,
						      &new->options, !old)));
	}
	return changes;
}

/* Enough to see one slot's flows move, and fewer when there are many services to get through. */
static uint32_t samples_for(const struct service *service, size_t changes)
{
	return max((1U << 19) / min(changes, 128), min(32 * service_slot_count(service), 1U << 23));
}

/* UDP has no SYN, so on-change takes every flow for an old one until the idle time is over. */
static void add_tracking(json_t *json, const struct service *before, const struct service *after)
{
	double share = history_watched_share(before, after);
	bool delayed = share > 0 && !pchlb_has_handshake(after->key.proto);

	json_object_set_new(json, "tracked_share", json_real(share));
	json_object_set_new(json, "new_flows_follow_after",
			    json_string(duration_text(delayed ? service_idle(after) : 0).s));
}

static json_t *allow_change(const struct allow *before, const struct allow *after)
{
	return json_pack("{so so si si}", "added", allow_json(after, before), "removed",
			 allow_json(before, after), "from", before->count, "to", after->count);
}

/* The checks are compared by their places in the list. */
static void add_checks(json_t *json, const struct service *before, const struct service *after)
{
	json_t *further = json_array();

	for (uint32_t i = 0; !i || i < max(before->check_count, after->check_count); i++) {
		json_t *changes = settings_changes(check_settings, check_of(before, i),
						   check_of(after, i), i >= before->check_count);

		if (i)
			json_array_append_new(further, changes);
		else
			json_object_set_new(json, "check", changes);
	}
	json_object_set_new(json, "further_checks", further);
}

static json_t *service_change(const struct change *change, size_t changes)
{
	const struct service none = service_default();
	const struct service *before = change->before ?: &none, *after = change->after ?: &none;
	json_t *json = item(!change->before ? "add" :
			    change->after   ? "change" :
					      "remove",
			    service_key_text(change_key(change)),
			    change->after ? settings_changes(service_settings, &before->options,
							     &after->options, !change->before) :
					    json_object());

	add_checks(json, before, change->after ?: before);
	json_object_set_new(json, "discover",
			    settings_changes(discover_settings, discover_of(before),
					     discover_of(change->after ?: before),
					     !before->discover));
	if (change->after &&
	    (change->before ? !addresses_equal(before, after) : after->others.count))
		json_object_set_new(json, "addresses",
				    json_pack("{so? so}", "from",
					      change->before ? json_addresses(before) : NULL, "to",
					      json_addresses(after)));
	if (change->after && !allow_equal(&before->allow, &after->allow))
		json_object_set_new(json, "allow", allow_change(&before->allow, &after->allow));
	json_object_set_new(json, "backends", backend_changes(before, after));
	json_object_set_new(json, "slots",
			    json_pack("{si si}", "from", service_slot_count(before), "to",
				      service_slot_count(after)));
	json_object_set_new(
		json, "keeps_open_flows",
		json_boolean(change->after && after->options.flows != PCHLB_FLOWS_STATELESS));
	json_object_set_new(json, "moved_share",
			    json_real(moved_share(before, after, samples_for(before, changes))));
	if (change->before && change->after && service_flows(after) == PCHLB_FLOWS_ON_CHANGE)
		add_tracking(json, before, after);
	return json;
}

json_t *change_json(json_t *interfaces, const struct plan *plan, bool dry_run)
{
	json_t *services = json_array();

	for (size_t i = 0; plan && i < plan->count; i++)
		json_array_append_new(services, service_change(&plan->changes[i], plan->count));
	return json_pack("{sb so so}", "dry_run", dry_run, "interfaces",
			 json_incref(interfaces) ?: json_array(), "services", services);
}
