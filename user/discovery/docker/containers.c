// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>
#include <jansson.h>
#include <signal.h>

#include "containers.h"
#include "model/service/validate.h"

/* The API of Docker 20.10. An engine that does not have it is asked for the nearest one. */
#define PREFERRED_MINOR 41

static const char *string_at(json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key)) ?: "";
}

static bool has_string(json_t *object, const char *key, const char *value)
{
	return !strcmp(string_at(object, key), value);
}

static uint32_t minor_of(const char *version)
{
	uint64_t minor;

	if (strncmp(version, "1.", 2) != 0 || parse_number(version + 2, 1, UINT16_MAX, &minor))
		return PREFERRED_MINOR;
	return minor;
}

struct engine_version engine_version_parse(const char *json, size_t size)
{
	json_auto_t *reply = json_loadb(json ?: "", size, 0, NULL);
	uint32_t newest = minor_of(string_at(reply, "ApiVersion"));
	uint32_t oldest = minor_of(string_at(reply, "MinAPIVersion"));
	struct engine_version version = { max(oldest, (uint32_t)PREFERRED_MINOR) };
	json_t *component;
	size_t i;

	version.minor = min(version.minor, newest);
	version.is_hidden = !*string_at(reply, "ApiVersion");
	json_array_foreach(json_object_get(reply, "Components"), i, component)
		version.is_podman |= has_string(component, "Name", "Podman Engine");
	return version;
}

/* An id becomes part of a URL, so anything but letters and digits is refused. */
static bool copy_id(char id[CONTAINER_ID_SIZE], const char *value)
{
	if (!*value || strlen(value) >= CONTAINER_ID_SIZE)
		return false;
	for (const char *c = value; *c; c++)
		if (!isalnum((unsigned char)*c))
			return false;
	snprintf(id, CONTAINER_ID_SIZE, "%s", value);
	return true;
}

/* Like 3, QUIT or SIGQUIT. Returns 0 for anything else. */
static int signal_of(const char *name)
{
	uint64_t number;

	if (!parse_number(name, 1, NSIG - 1, &number))
		return (int)number;
	if (!strncasecmp(name, "SIG", 3))
		name += 3;
	if (!strncasecmp(name, "RTMIN+", 6) && !parse_number(name + 6, 0, NSIG, &number))
		return SIGRTMIN + (int)number;
	for (int signal = 1; signal < NSIG; signal++)
		if (sigabbrev_np(signal) && !strcasecmp(name, sigabbrev_np(signal)))
			return signal;
	return 0;
}

static enum container_health health_of(json_t *parent)
{
	json_t *health = json_object_get(parent, "Health");

	if (has_string(health, "Status", "starting") || has_string(health, "Status", "unhealthy"))
		return HEALTH_BAD;
	return has_string(health, "Status", "healthy") ? HEALTH_GOOD : HEALTH_UNTOLD;
}

struct inspected inspected_parse(const char *json, size_t size)
{
	json_auto_t *reply = json_loadb(json ?: "", size, 0, NULL);
	json_t *state = json_object_get(reply, "State");
	struct inspected inspected = {
		.stop_signal = signal_of(string_at(json_object_get(reply, "Config"), "StopSignal")),
		.health = health_of(state),
	};

	snprintf(inspected.started, sizeof(inspected.started), "%s", string_at(state, "StartedAt"));
	return inspected;
}

static bool has_label(json_t *labels, const char *label)
{
	size_t length = strcspn(label, "=");
	const char *value = json_string_value(json_object_getn(labels, label, length));

	return value && (!label[length] || !strcmp(value, label + length + 1));
}

struct container_event container_event_parse(const char *json, size_t size, const char *label)
{
	json_auto_t *message = json_loadb(json ?: "", size, 0, NULL);
	json_t *actor = json_object_get(message, "Actor");
	json_t *attributes = json_object_get(actor, "Attributes");
	struct container_event event = {};

	if (has_string(message, "Type", "network")) {
		copy_id(event.id, string_at(attributes, "container"));
		return event;
	}
	copy_id(event.id, string_at(actor, "ID"));
	event.has_label = has_label(attributes, label);
	if (has_string(message, "Action", "start"))
		event.kind = EVENT_START;
	if (has_string(message, "Action", "die"))
		event.kind = EVENT_EXIT;
	if (has_string(message, "Action", "kill")) {
		event.kind = EVENT_SIGNAL;
		event.signal = signal_of(string_at(attributes, "signal"));
	}
	return event;
}

/* Before version 1.52 of the API, a list tells the health only in a text that is for people. */
static enum container_health listed_health(json_t *container)
{
	const char *status = string_at(container, "Status");

	if (strstr(status, "(unhealthy)") || strstr(status, "starting)"))
		return HEALTH_BAD;
	return strstr(status, "(healthy)") ? HEALTH_GOOD : health_of(container);
}

/* Compose puts the project's name before the name that its file gives a network. */
static bool is_network(json_t *container, const char *name, const char *wanted)
{
	const char *project =
		string_at(json_object_get(container, "Labels"), "com.docker.compose.project");
	size_t length = strlen(project);

	return !strcmp(name, wanted) || (length && !strncmp(name, project, length) &&
					 name[length] == '_' && !strcmp(name + length + 1, wanted));
}

struct candidate {
	bool is_secondary; /* the container was not started on this network */
	const char *network;
	union pchlb_addr addr;
};

static int compare_candidates(const void *first, const void *second)
{
	const struct candidate *a = first, *b = second;

	return COMPARE(a->is_secondary, b->is_secondary) ?: strcmp(a->network, b->network);
}

static int read_addresses(json_t *container, const struct service *service, struct listed *listed)
{
	json_t *networks =
		json_object_get(json_object_get(container, "NetworkSettings"), "Networks");
	const char *field = pchlb_addr_is_v4(&service->key.vip) ? "IPAddress" : "GlobalIPv6Address";
	const char *primary = string_at(json_object_get(container, "HostConfig"), "NetworkMode");
	const char *wanted = service->discover->network, *name;
	struct candidate *candidates __free = NULL;
	struct backend backend = {};
	size_t count = 0;
	json_t *network;

	if (!strcmp(primary, "default"))
		primary = "bridge";
	json_object_foreach(networks, name, network)
		if ((!*wanted || is_network(container, name, wanted)) &&
		    !addr_parse(string_at(network, field), &backend.at.addr) &&
		    addr_family(&backend.at.addr) == addr_family(&service->key.vip) &&
		    !service_check_backend(service, &backend))
			*append(candidates, count) = (struct candidate){ strcmp(name, primary) != 0,
									 name, backend.at.addr };
	if (!count)
		return fail("it has no %s address on %s%s", addr_family_name(&service->key.vip),
			    *wanted ? "the network " : "any network",
			    *wanted ? quoted(wanted).s : "");
	sort(candidates, count, sizeof(*candidates), compare_candidates);
	for_each(candidate, candidates, min(count, (size_t)MAX_CONTAINER_ADDRESSES))
		listed->addresses[listed->address_count++] = candidate->addr;
	return 0;
}

static int read_port(json_t *labels, const struct service *service, struct listed *listed)
{
	struct text key = text("pchlb.port.%u", service->key.port_min);

	listed->port = service->discover->port;
	if (!json_object_get(labels, key.s))
		key = text("pchlb.port");
	if (!json_object_get(labels, key.s))
		return 0;
	if (port_parse(string_at(labels, key.s), &listed->port))
		return fail_in("its label %s", key.s);
	if (pchlb_mode_is_nat(service->options.mode))
		return 0;
	if (listed->port != service->key.port_min)
		return fail("its label %s names another port, which needs a NAT mode", key.s);
	listed->port = 0;
	return 0;
}

static int read_weight(json_t *labels, struct listed *listed)
{
	uint64_t weight;

	if (!json_object_get(labels, "pchlb.weight"))
		return 0;
	if (parse_number(string_at(labels, "pchlb.weight"), 0, MAX_WEIGHT, &weight))
		return fail_in("its label %s", "pchlb.weight");
	listed->weight = weight;
	listed->has_weight = true;
	return 0;
}

static void read_container(json_t *container, const struct service *service,
			   struct listing *listing)
{
	const char *name =
		json_string_value(json_array_get(json_object_get(container, "Names"), 0));
	json_t *labels = json_object_get(container, "Labels");
	bool is_running = has_string(container, "State", "running");
	char id[CONTAINER_ID_SIZE];
	struct listed *listed;

	if (!copy_id(id, string_at(container, "Id")) ||
	    !(is_running || has_string(container, "State", "paused") ||
	      has_string(container, "State", "stopping")))
		return;
	listed = append(listing->items, listing->count);
	copy_id(listed->id, id);
	snprintf(listed->name, sizeof(listed->name), "%.63s", name ? name + (*name == '/') : id);
	listed->is_running = is_running;
	listed->health = listed_health(container);
	if (read_port(labels, service, listed) || read_weight(labels, listed) ||
	    read_addresses(container, service, listed))
		snprintf(listed->problem.s, sizeof(listed->problem.s), "%s", failure());
}

static int by_id(const void *a, const void *b)
{
	return strcmp(a, b);
}

int containers_parse(const char *json, size_t size, const struct service *service,
		     struct listing *listing)
{
	json_auto_t *list = json_loadb(json ?: "", size, 0, NULL);
	json_t *container;
	size_t i, kept = 0;

	if (!json_is_array(list))
		return fail("the reply is not a list of containers");
	json_array_foreach(list, i, container)
		read_container(container, service, listing);
	sort(listing->items, listing->count, sizeof(*listing->items), by_id);
	for_each(listed, listing->items, listing->count)
		if (!kept || by_id(listed, &listing->items[kept - 1]))
			memmove(&listing->items[kept++], listed, sizeof(*listed));
	listing->count = kept;
	return 0;
}

void listing_free(struct listing *listing)
{
	free(listing->items);
	*listing = (struct listing){};
}
