// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* The daemon with no file: its configuration is the balancer as it is, and the services given. */
#include <jansson.h>
#include <unistd.h>

#include "command.h"
#include "control/apply.h"
#include "control/open.h"
#include "daemon/daemon.h"
#include "model/service/validate.h"
#include "sys/addresses.h"
#include "sys/netlink.h"
#include "sys/route.h"

#define PODMAN_SOCKET "/run/podman/podman.sock"

/* The command's part of the configuration. */
static struct config published;

/* Asks the kernel for its route to an address that is reserved for documentation. */
static int default_path(bool v4, struct path *path)
{
	struct endpoint far;

	if (endpoint_parse(v4 ? "203.0.113.254" : "2001:db8:ffff::254", &far))
		return -1;
	if (route_get(&far.addr, path) != RTN_UNICAST || !path_has_source(path))
		return fail("this host has no default route to take an address and an interface "
			    "from; give ADDRESS:PORT, and --interface");
	return 0;
}

/* A service, or only what follows its address, like 80 or 53/udp. */
static int parse_key(const char *word, struct service_key *key)
{
	struct path path;

	word += *word == ':';
	if (strpbrk(word, ":."))
		return service_key_parse(word, key) ? EXIT_USAGE : 0;
	if (default_path(true, &path) && default_path(false, &path))
		return -1;
	return service_key_parse(text(pchlb_addr_is_v4(&path.source) ? "%s:%s" : "[%s]:%s",
				      addr_text(&path.source).s, word)
					 .s,
				 key) ?
		       EXIT_USAGE :
		       0;
}

static void add_interface(struct interfaces *interfaces, const char *name)
{
	if (!interfaces_have(interfaces, name))
		interfaces_add(interfaces, name, HOOK_AUTO);
}

/* The one that has the address, or else the one of the default route. */
static int add_interface_for(const union pchlb_addr *vip)
{
	struct host_addresses own __cleanup(host_addresses_free) = {};
	char name[IF_NAMESIZE];
	struct path path = {};

	if (host_addresses_read(&own))
		return -1;
	for_each(address, own.items, own.count)
		if (pchlb_addr_equal(&address->addr, vip) &&
		    address->ifindex != if_nametoindex("lo"))
			path.ifindex = address->ifindex;
	if (!path.ifindex && default_path(pchlb_addr_is_v4(vip), &path))
		return -1;
	if (!if_indextoname(path.ifindex, name))
		return fail_system("cannot find the interface for the service");
	add_interface(&published.interfaces, name);
	return 0;
}

static int add_service(const struct args *args, const char *word, const struct discover *discover)
{
	struct service service = service_default();
	int result = parse_key(word, &service.key);

	if (result)
		return result;
	if (setting_parse(setting_find(service_settings, "mode"),
			  args_flag(args, "mode") ?: "fullnat", &service.options))
		return misuse("--mode: %s", failure());
	for_each(other, published.services.items, published.services.count)
		if (!service_key_compare(&other->key, &service.key))
			return misuse("%s is given twice; give it once", quoted(word).s);
	service.discover = duplicate(discover, 1, sizeof(*discover));
	*append(published.services.items, published.services.count) = service;
	if (service_check(&service))
		return EXIT_USAGE;
	return args_flag(args, "interface") ? 0 : add_interface_for(&service.key.vip);
}

/* These texts go into JSON. A file is checked as a whole when it is read. */
static int check_utf8(const struct args *args)
{
	for_each(flag, args->flags, args->flag_count) {
		json_auto_t *string = json_string(flag->value ?: "");

		if (!string)
			return fail("--%s: its value is not UTF-8 text", flag->name);
	}
	return 0;
}

static int parse(const struct args *args)
{
	const char *metrics = args_flag(args, "metrics");
	struct discover discover = no_discover;

	if (!args_flag(args, "label"))
		return misuse("say which containers to publish, like '--label app=web'");
	if (access(discover.socket, F_OK) && !access(PODMAN_SOCKET, F_OK))
		snprintf(discover.socket, sizeof(discover.socket), PODMAN_SOCKET);
	if (check_utf8(args) || args_settings(args, &discover))
		return EXIT_USAGE;
	if (metrics && listener_parse(metrics, &published.metrics))
		return misuse("--metrics: %s", failure());
	for_each(flag, args->flags, args->flag_count)
		if (!strcmp(flag->name, "interface") &&
		    interfaces_add(&published.interfaces, flag->value, HOOK_AUTO))
			return EXIT_USAGE;
	for_each(word, args->words, args->count) {
		int result = add_service(args, *word, &discover);

		if (result)
			return result;
	}
	return 0;
}

static int read_config(struct config *config, const char *unused)
{
	BALANCER(balancer);

	if (balancer_find(&balancer, READ))
		return -1;
	if (balancer.state)
		*config = config_of_balancer(&balancer);
	if (published.metrics.port)
		config->metrics = published.metrics;
	for_each(interface, published.interfaces.items, published.interfaces.count)
		add_interface(&config->interfaces, interface->name);
	for_each(service, published.services.items, published.services.count) {
		struct service *old = services_find(&config->services, &service->key);

		if (old && !old->discover)
			return fail("service %s exists, with backends of its own; "
				    "remove it first with 'pchlb service del'",
				    service_key_text(&old->key).s);
		if (old)
			service_free(old);
		*(old ?: append(config->services.items, config->services.count)) =
			service_copy(service);
		services_sort(&config->services);
	}
	return 0;
}

static int run(const struct args *args)
{
	int result = parse(args) ?: daemon_run("arguments", read_config);

	config_free(&published);
	return result;
}

static const struct flag flags[] = {
	{ "interface", "DEV", "where clients arrive, if not where the address is", true },
	{ "mode", "fullnat|nat", "with nat, the containers see the clients' addresses" },
	{ "metrics", "ADDR:PORT", "serve Prometheus metrics there" },
	{},
};

const struct command publish_command = {
	.name = "publish",
	.synopsis = "PORT|SERVICE... --label LABEL",
	.summary = "Balance a port of this host over the containers that have a label",
	.details = "It runs the daemon with no file, and keeps the balancer's other services.\n"
		   "A bare port is on the address that this host uses for its default route.",
	.examples = "pchlb publish 80 --label app=web",
	.min_words = 1,
	.max_words = MANY,
	.flags = flags,
	.settings = discover_settings,
	.no_json = true,
	.run = run,
};
