// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "config/allow.h"
#include "difference.h"
#include "model/placement/history.h"
#include "model/placement/slots.h"

void difference_add_interface(const char *name, const char *hook, void *interfaces)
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

	json_object_set_new(json, "check",
			    settings_changes(check_settings, check_of(before),
					     check_of(change->after ?: before), !before->check));
	json_object_set_new(json, "discover",
			    settings_changes(discover_settings, discover_of(before),
					     discover_of(change->after ?: before),
					     !before->discover));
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

static const char *string_at(const json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key));
}

static struct text value_text(const json_t *value)
{
	if (json_is_integer(value))
		return text("%" JSON_INTEGER_FORMAT, json_integer_value(value));
	if (json_is_boolean(value))
		return text(json_is_true(value) ? "true" : "false");
	if (json_object_get(value, "base64"))
		return text("!!binary %s", json_string_value(json_object_get(value, "base64")));
	if (json_is_object(value))
		return text("ipv4=%s,ipv6=%s", value_text(json_object_get(value, "ipv4")).s,
			    value_text(json_object_get(value, "ipv6")).s);
	return plain_or_quoted(json_string_value(value));
}

static void print_transition(const char *key, const json_t *change)
{
	const json_t *from = json_object_get(change, "from");

	for (; *key; key++)
		putchar(*key == '_' ? '-' : *key);
	if (!json_is_null(from))
		printf(" %s ->", value_text(from).s);
	printf(" %s", value_text(json_object_get(change, "to")).s);
}

static void print_settings(json_t *settings)
{
	const char *key, *separator = ": ";
	json_t *setting;

	json_object_foreach(settings, key, setting) {
		fputs(separator, stdout);
		print_transition(key, setting);
		separator = ", ";
	}
	putchar('\n');
}

static void print_item(const char *indent, const char *noun, const json_t *change)
{
	const char *action = string_at(change, "action");

	printf("%s%c %s %s", indent,
	       !strcmp(action, "add")	 ? '+' :
	       !strcmp(action, "remove") ? '-' :
					   '~',
	       noun, string_at(change, "address"));
	print_settings(json_object_get(change, "settings"));
}

static void print_part(const json_t *service, const char *name)
{
	if (!json_object_size(json_object_get(service, name)))
		return;
	printf("  ~ %s", name);
	print_settings(json_object_get(service, name));
}

/*
 * With no list, any client is allowed. So the first prefix takes that away, and the last restores
 * it.
 */
static void print_allow(const json_t *allow)
{
	json_t *prefix;
	size_t i;

	if (!allow)
		return;
	if (!json_integer_value(json_object_get(allow, "from")))
		puts("  - allow " ALLOW_ANY);
	json_array_foreach(json_object_get(allow, "removed"), i, prefix)
		printf("  - allow %s\n", json_string_value(prefix));
	json_array_foreach(json_object_get(allow, "added"), i, prefix)
		printf("  + allow %s\n", json_string_value(prefix));
	if (!json_integer_value(json_object_get(allow, "to")))
		puts("  + allow " ALLOW_ANY);
}

static void print_tracking(const json_t *service, bool dry_run)
{
	double share = json_real_value(json_object_get(service, "tracked_share"));
	const char *delay = string_at(service, "new_flows_follow_after");

	if (share == 0)
		return;
	printf("  %s of the traffic %s tracked for a while", percent_text(share).s,
	       dry_run ? "would be" : "is");
	if (strcmp(delay, "0s") != 0)
		printf("; new flows follow the change after %s", delay);
	putchar('\n');
}

static void print_service(const json_t *service, bool dry_run)
{
	json_t *backend;
	size_t i;

	print_item("", "service", service);
	print_allow(json_object_get(service, "allow"));
	print_part(service, "check");
	print_part(service, "discover");
	json_array_foreach(json_object_get(service, "backends"), i, backend)
		print_item("  ", "backend", backend);
	if (strcmp(string_at(service, "action"), "change") != 0)
		return;
	print_transition("  slots", json_object_get(service, "slots"));
	printf("; %s of flows %s%s\n",
	       percent_text(json_real_value(json_object_get(service, "moved_share"))).s,
	       dry_run ? "would move" : "move",
	       json_is_true(json_object_get(service, "keeps_open_flows")) ?
		       " (open ones stay, if their backend is alive)" :
		       "");
	print_tracking(service, dry_run);
}

static void print_text(const json_t *interfaces, const json_t *services, bool dry_run)
{
	json_t *change;
	size_t i;

	json_array_foreach(interfaces, i, change) {
		if (string_at(change, "hook"))
			printf("+ interface %s: hook %s\n", string_at(change, "name"),
			       string_at(change, "hook"));
		else
			printf("- interface %s\n", string_at(change, "name"));
	}
	json_array_foreach(services, i, change)
		print_service(change, dry_run);
	if (!json_array_size(interfaces) && !json_array_size(services))
		puts("no change");
}

void difference_report(const struct args *args, json_t *interfaces, const struct plan *plan)
{
	json_auto_t *services = json_array();

	for (size_t i = 0; plan && i < plan->count; i++)
		json_array_append_new(services, service_change(&plan->changes[i], plan->count));
	if (args->json)
		json_print(json_pack("{sb so sO}", "dry_run", args->dry_run, "interfaces",
				     json_incref(interfaces) ?: json_array(), "services",
				     services));
	else
		print_text(interfaces, services, args->dry_run);
}
