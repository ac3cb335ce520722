// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>
#include <inttypes.h>

#include "abi/agent.h"
#include "base/names.h"
#include "model/check/dns.h"
#include "options.h"

/* In the order of their enums. */
const char *const mode_names[] = { PCHLB_MODES(PCHLB_MODE_NAME) NULL };
const char *const state_names[] = { "up", "drain", "down", NULL };
const char *const family_names[] = { "ipv6", "ipv4", NULL };
static const char *const flows_names[] = { "stateless", "track", "second-chance", "on-change",
					   NULL };
static const char *const hash_names[] = { "5-tuple", "3-tuple", "source", NULL };
static const char *const when_empty_names[] = { "reject", "drop", "any", NULL };
static const char *const check_names[] = { "none", "tcp", "http",  "https",
					   "udp",  "dns", "agent", NULL };
static const char *const initial_names[] = { "up", "down", NULL };
static const char *const on_failure_names[] = { "down", "drain", NULL };
static const char *const via_names[] = { "backend", "vip", NULL };

/* What IPVS, keepalived and everyday speech call the same things. */
static const struct synonym {
	const char *const *names;
	const char *word, *name;
} synonyms[] = {
	{ mode_names, "dr", "dsr" },
	{ mode_names, "route", "dsr" },
	{ mode_names, "direct-routing", "dsr" },
	{ mode_names, "gatewaying", "dsr" },
	{ mode_names, "tun", "ipip" },
	{ mode_names, "tunnel", "ipip" },
	{ mode_names, "masq", "nat" },
	{ mode_names, "masquerading", "nat" },
	{ mode_names, "fnat", "fullnat" },
	{ state_names, "draining", "drain" },
	{ state_names, "drained", "drain" },
};

#define FIELD(type, field) offsetof(struct type, field), sizeof(((struct type *)0)->field)
#define SERVICE(field) FIELD(service_options, field)
#define BACKEND(field) FIELD(backend_options, field)
#define CHECK(field) FIELD(check, field)
#define AGENT(field) FIELD(pchlb_agent_options, field)
#define LIMIT(field) FIELD(pchlb_limits, field)

const struct setting service_settings[] = {
	{ "mode", OPTION_NAME, SERVICE(mode), .names = mode_names, .tag = 1,
	  .help = "how packets reach a backend" },
	{ "flows", OPTION_NAME, SERVICE(flows), .names = flows_names, .tag = 2,
	  .help = "how flows keep their backend when the pool changes (default track)" },
	{ "hash", OPTION_NAME, SERVICE(hash), .names = hash_names, .tag = 3,
	  .help = "what of a flow picks its backend (default 5-tuple)" },
	{ "when-empty", OPTION_NAME, SERVICE(when_empty), .names = when_empty_names, .tag = 4,
	  .help = "what to do with no backend available (default reject)" },
	{ "seed", OPTION_SEED, SERVICE(seed), "N", .high = UINT64_MAX, .tag = 5,
	  .help = "varies the hash; all nodes need the same (default 0)" },
	{ "tunnel-source", OPTION_PREFIXES, SERVICE(source), "PREFIX[,PREFIX]", .tag = 6,
	  .help = "outer source addresses, a prefix for each family (default auto)" },
	{ "nat-source", OPTION_PREFIXES, SERVICE(nat_source), "PREFIX", .tag = 15,
	  .help = "source addresses for SNAT that can move with the VIP (default auto)" },
	{ "gue-port", OPTION_NUMBER, SERVICE(gue_port), "PORT", .low = 1, .high = UINT16_MAX,
	  .tag = 7, .help = "the backends' UDP port in mode gue (default 6080)" },
	{ "tcp-idle", OPTION_DURATION, SERVICE(tcp_idle), "TIME", .low = SECOND, .high = 30 * DAY,
	  .tag = 8, .help = "until a silent TCP flow is forgotten (default 15m)" },
	{ "udp-idle", OPTION_DURATION, SERVICE(udp_idle), "TIME", .low = SECOND, .high = 30 * DAY,
	  .tag = 9, .help = "until a silent UDP flow is forgotten (default 1m)" },
	{ "remember", OPTION_DURATION, SERVICE(remember), "TIME", .high = MAX_REMEMBER, .tag = 10,
	  .help = "how long second-chance lists a former owner (default 1d)" },
	{ "min-backends", OPTION_NUMBER, SERVICE(min_backends), "N", .high = MAX_SLOTS, .tag = 11,
	  .help = "available backends needed to announce the VIP (default 1)" },
	{ "persistence", OPTION_DURATION, SERVICE(persistence), "TIME", .high = 30 * DAY, .tag = 12,
	  .help = "keep a client on one backend until it is silent so long (default 0: off)" },
	{ "persistence-prefix", OPTION_LENGTHS, SERVICE(persistence_prefix), "ipv4=N,ipv6=N",
	  .tag = 13, .help = "clients in one such prefix count as one (default 32 and 128)" },
	{ "quic", OPTION_BOOL, SERVICE(quic), .tag = 16,
	  .help = "follow QUIC connections by their id when a client's address changes" },
	{},
};

const struct setting backend_settings[] = {
	{ "weight", OPTION_NUMBER, BACKEND(weight), "N", .high = MAX_WEIGHT, .tag = 1,
	  .help = "the number of slots it holds; 0 drains it (default 1)" },
	{ "shed", OPTION_NUMBER, BACKEND(shed), "PERCENT", .high = 100, .tag = 2,
	  .help = "the share of its flows that go to other backends (default 0)" },
	{ "state", OPTION_NAME, BACKEND(state), .names = state_names, .tag = 3,
	  .help = "whether it takes flows (default up)" },
	{ "backup", OPTION_BOOL, BACKEND(backup), .tag = 4,
	  .help = "use it only when no ordinary backend is available" },
	{ "quic-id", OPTION_QUIC_ID, BACKEND(quic_id), "HEX", .tag = 5,
	  .help = "the server id in its QUIC connection ids (default none)" },
	{},
};

const struct setting check_settings[] = {
	{ "type", OPTION_NAME, CHECK(type), .names = check_names, .tag = 1 },
	{ "via", OPTION_NAME, CHECK(via), .names = via_names, .tag = 2 },
	{ "port", OPTION_NUMBER, CHECK(port), "PORT", .high = UINT16_MAX, .tag = 3 },
	{ "interval", OPTION_DURATION, CHECK(interval), .low = 10, .high = HOUR, .tag = 4 },
	{ "timeout", OPTION_DURATION, CHECK(timeout), .low = 10, .high = HOUR, .tag = 5 },
	{ "jitter", OPTION_DURATION, CHECK(jitter), .high = HOUR, .tag = 6 },
	{ "rise", OPTION_NUMBER, CHECK(rise), .low = 1, .high = 100, .tag = 7 },
	{ "fall", OPTION_NUMBER, CHECK(fall), .low = 1, .high = 100, .tag = 8 },
	{ "slow-start", OPTION_DURATION, CHECK(slow_start), .high = HOUR, .tag = 9 },
	{ "path", OPTION_TEXT, CHECK(path), .tag = 10 },
	{ "host", OPTION_TEXT, CHECK(host), .tag = 11 },
	{ "status", OPTION_STATUSES, CHECK(status), .tag = 12 },
	{ "send", OPTION_BYTES, CHECK(send), .tag = 13 },
	{ "expect", OPTION_BYTES, CHECK(expect), .tag = 14 },
	{ "verify", OPTION_BOOL, CHECK(verify), .tag = 15 },
	{ "ca-file", OPTION_TEXT, CHECK(ca_file), .tag = 16 },
	{ "initial", OPTION_NAME, CHECK(initial), .names = initial_names, .tag = 17 },
	{ "on-failure", OPTION_NAME, CHECK(on_failure), .names = on_failure_names, .tag = 18 },
	{ "query", OPTION_TEXT, CHECK(query), .tag = 19 },
	{ "query-type", OPTION_NAME, CHECK(query_type), .names = dns_type_names, .tag = 20 },
	{ "require-reply", OPTION_BOOL, CHECK(require_reply), .tag = 21 },
	{ "slow-start-new", OPTION_BOOL, CHECK(slow_start_new), .tag = 22 },
	{},
};

const struct setting discover_settings[] = {
	{ "label", OPTION_TEXT, FIELD(discover, label), "KEY[=VALUE]",
	  "the label that the containers have", .tag = 1 },
	{ "socket", OPTION_TEXT, FIELD(discover, socket), "PATH",
	  "the engine's socket; Docker's, or else Podman's", .tag = 2 },
	{ "network", OPTION_TEXT, FIELD(discover, network), "NAME",
	  "the network on which to reach them", .tag = 3 },
	{ "port", OPTION_NUMBER, FIELD(discover, port), "PORT",
	  "the port that they listen on, if it is another", .high = UINT16_MAX, .tag = 4 },
	{},
};

const struct setting mark_settings[] = {
	{ "until", OPTION_NUMBER, FIELD(mark, until), .high = UINT32_MAX },
	{ "below", OPTION_NUMBER, FIELD(mark, below), .high = MAX_SLOTS },
	{ "admit", OPTION_NUMBER, FIELD(mark, admit), .high = 100 },
	{},
};

const struct setting past_settings[] = {
	{ "seed", OPTION_SEED, FIELD(past, seed), .high = UINT64_MAX },
	{ "hash", OPTION_NAME, FIELD(past, hash), .names = hash_names },
	{},
};

const struct setting agent_settings[] = {
	{ "prepare", OPTION_BOOL, AGENT(prepare),
	  .help = "put the VIPs on loopback and set ARP and rp_filter, until detach" },
	{ "gue-port", OPTION_NUMBER, AGENT(gue_port), "PORT", .low = 1, .high = UINT16_MAX,
	  .help = "the UDP port of GUE (default 6080)" },
	{ "mtu", OPTION_NUMBER, AGENT(mtu), "N", .high = UINT16_MAX,
	  .help = "the path MTU from the balancers, for the MSS (default: the interface's)" },
	{},
};

const struct setting limit_settings[] = {
	{ "max-services", OPTION_NUMBER, LIMIT(services), "N", .low = 1, .high = MAX_SERVICES,
	  .help = "room for services (default 4096)" },
	{ "max-backends", OPTION_NUMBER, LIMIT(backends), "N", .low = 1, .high = MAX_BACKENDS,
	  .help = "room for backends, over all services (default 65536)" },
	{ "max-slots", OPTION_NUMBER, LIMIT(slots), "N", .low = 1, .high = MAX_SLOTS,
	  .help = "room for slots, over all services (default 131072, or two a backend)" },
	{ "max-flows", OPTION_NUMBER, LIMIT(flows), "N", .low = 1, .high = 200000000,
	  .help = "room in each flow table, taken when first needed (default 2000000)" },
	{ "max-nat-flows", OPTION_NUMBER, LIMIT(nat_flows), "N", .low = 1, .high = 1 << 23,
	  .help = "room for NAT flows, taken with the first NAT service (default 131072)" },
	{},
};

const struct pchlb_limits default_limits = PCHLB_DEFAULT_LIMITS;

struct pchlb_limits limits_beyond_default(struct pchlb_limits limits)
{
	struct pchlb_limits beyond = {};

	for_each_setting(setting, limit_settings)
		if (setting_number(setting, &limits) > setting_number(setting, &default_limits))
			setting_parse(setting, setting_text(setting, &limits).s, &beyond);
	return beyond;
}

struct pchlb_limits limits_complete(struct pchlb_limits wanted, const struct pchlb_limits *base)
{
	wanted.slots = wanted.slots ?: max(base->slots, 2 * wanted.backends);
	wanted.backends = wanted.backends ?: base->backends;
	wanted.services = wanted.services ?: base->services;
	wanted.flows = wanted.flows ?: base->flows;
	wanted.nat_flows = wanted.nat_flows ?: base->nat_flows;
	return wanted;
}

const struct setting *setting_find(const struct setting *table, const char *name)
{
	for_each_setting(setting, table)
		if (!strcmp(setting->name, name))
			return setting;
	return NULL;
}

uint64_t setting_number(const struct setting *setting, const void *options)
{
	const void *field = (const char *)options + setting->offset;

	switch (setting->size) {
	case sizeof(uint8_t):
		return *(const uint8_t *)field;
	case sizeof(uint16_t):
		return *(const uint16_t *)field;
	case sizeof(uint32_t):
		return *(const uint32_t *)field;
	default:
		return *(const uint64_t *)field;
	}
}

void setting_set_number(const struct setting *setting, void *options, uint64_t number)
{
	void *field = (char *)options + setting->offset;

	switch (setting->size) {
	case sizeof(uint8_t):
		*(uint8_t *)field = number;
		break;
	case sizeof(uint32_t):
		*(uint32_t *)field = number;
		break;
	default:
		*(uint64_t *)field = number;
	}
}

static int parse_prefixes(const char *value, struct prefix prefixes[2])
{
	char *copy __free = duplicate(value, strlen(value) + 1, 1);
	char *rest = copy;

	prefixes[false] = prefixes[true] = (struct prefix){};
	if (!strcasecmp(value, "auto"))
		return 0;
	while (rest) {
		const char *item = strsep(&rest, ",");
		union pchlb_addr unicast;
		struct prefix prefix;
		bool v4;

		if (prefix_parse(item + strspn(item, " "), &prefix) ||
		    addr_parse(addr_text(&prefix.addr).s, &unicast))
			return -1;
		v4 = pchlb_addr_is_v4(&prefix.addr);
		if (prefixes[v4].bits)
			return fail("%s has two %s prefixes; give one for each family",
				    quoted(value).s, addr_family_name(&prefix.addr));
		prefixes[v4] = prefix;
	}
	return 0;
}

static struct text prefixes_text(const struct prefix prefixes[2])
{
	const struct prefix *v4 = &prefixes[true], *v6 = &prefixes[false];

	if (v4->bits && v6->bits)
		return text("%s,%s", prefix_text(v4).s, prefix_text(v6).s);
	return v4->bits || v6->bits ? prefix_text(v4->bits ? v4 : v6) : text("auto");
}

/* Like "ipv4=24,ipv6=64". A bare length is for each family that has so many bits. */
static int parse_lengths(const char *value, uint8_t lengths[2])
{
	static const uint8_t longest[2] = { [true] = 32, [false] = 128 };
	char *copy __free = duplicate(value, strlen(value) + 1, 1);

	memcpy(lengths, longest, sizeof(longest));
	for (char *rest = copy; rest;) {
		char *number = strsep(&rest, ",");
		const char *name;
		uint64_t length;
		int v4;

		number += strspn(number, " ");
		name = strchr(number, '=') ? strsep(&number, "=") : NULL;
		v4 = name ? parse_name(name, family_names) : false;
		if (v4 < 0 || parse_number(number + (*number == '/'), 0, longest[v4], &length))
			return -1;
		lengths[v4] = length;
		if (!name && length <= longest[true])
			lengths[true] = length;
	}
	return 0;
}

static const char *own_name(const char *value, const char *const *names)
{
	for_each(synonym, synonyms, ARRAY_SIZE(synonyms))
		if (synonym->names == names && is_same_name(value, synonym->word))
			return synonym->name;
	return value;
}

static bool is_a(const struct setting *setting, const char *metavar)
{
	return setting->metavar && !strcmp(setting->metavar, metavar);
}

static int parse_amount(const struct setting *setting, const char *value, uint64_t *number)
{
	size_t len = strcspn(value, " %");
	const char *unit = value + len + strspn(value + len, " ");
	uint16_t port;

	if (is_a(setting, "PERCENT") && !strcmp(unit, "%"))
		return parse_number(text("%.*s", (int)len, value).s, setting->low, setting->high,
				    number);
	if (!is_a(setting, "PORT") || !isalpha((unsigned char)*value))
		return parse_number(value, setting->low, setting->high, number);
	if (port_parse(value, &port))
		return -1;
	*number = port;
	return 0;
}

int setting_parse(const struct setting *setting, const char *value, void *options)
{
	void *field = (char *)options + setting->offset;
	char *copy __free = duplicate(value, strlen(value) + 1, 1);
	uint64_t number = 0;
	int result = 0;

	/* Spaces around a number or a name mean nothing, but they are part of a text. */
	if (setting->type != OPTION_TEXT && setting->type != OPTION_BYTES)
		value = trim(copy);
	switch (setting->type) {
	case OPTION_NAME:
		number = result = parse_name(own_name(value, setting->names), setting->names);
		break;
	case OPTION_BOOL:
		number = result = parse_bool(value);
		break;
	case OPTION_NUMBER:
	case OPTION_SEED:
		result = parse_amount(setting, value, &number);
		break;
	case OPTION_DURATION:
		/* Where no time at all is allowed, "off" says the same. */
		if (setting->low || parse_bool(value) != false)
			result = parse_duration(value, setting->low, setting->high, &number);
		break;
	case OPTION_PREFIXES:
		return parse_prefixes(value, field) ? fail_in("%s", setting->name) : 0;
	case OPTION_LENGTHS:
		return parse_lengths(value, field) ? fail_in("%s", setting->name) : 0;
	case OPTION_BYTES:
		return bytes_set(field, value, strlen(value)) ? fail_in("%s", setting->name) : 0;
	case OPTION_STATUSES:
		return statuses_parse(value, field) ? fail_in("%s", setting->name) : 0;
	case OPTION_QUIC_ID:
		return quic_id_parse(value, field) ? fail_in("%s", setting->name) : 0;
	case OPTION_TEXT:
		if (strlen(value) >= setting->size)
			return fail("%s: %s is longer than the limit of %zu bytes", setting->name,
				    quoted(value).s, setting->size - 1);
		memset(field, 0, setting->size);
		memcpy(field, value, strlen(value));
		return 0;
	}
	if (result < 0)
		return fail_in("%s", setting->name);
	setting_set_number(setting, options, number);
	return 0;
}

struct text setting_text(const struct setting *setting, const void *options)
{
	const uint8_t *field = (const uint8_t *)options + setting->offset;

	switch (setting->type) {
	case OPTION_NAME:
		return text("%s", setting->names[setting_number(setting, options)]);
	case OPTION_BOOL:
		return text(setting_number(setting, options) ? "true" : "false");
	case OPTION_DURATION:
		return duration_text(setting_number(setting, options));
	case OPTION_BYTES:
		return bytes_text((const void *)field);
	case OPTION_STATUSES:
		return statuses_text((const void *)field);
	case OPTION_QUIC_ID:
		return quic_id_text((const void *)field);
	case OPTION_TEXT:
		return text("%s", (const char *)field);
	case OPTION_LENGTHS:
		return text("ipv4=%u,ipv6=%u", field[true], field[false]);
	case OPTION_PREFIXES:
		return prefixes_text((const void *)field);
	default:
		return text("%" PRIu64, setting_number(setting, options));
	}
}

bool setting_differs(const struct setting *setting, const void *a, const void *b)
{
	if (setting->type == OPTION_BYTES || setting->type == OPTION_STATUSES ||
	    setting->type == OPTION_QUIC_ID)
		return memcmp((const char *)a + setting->offset, (const char *)b + setting->offset,
			      setting->size) != 0;
	if (setting->size > sizeof(uint64_t))
		return strcmp(setting_text(setting, a).s, setting_text(setting, b).s) != 0;
	return setting_number(setting, a) != setting_number(setting, b);
}

bool settings_differ(const struct setting *table, const void *a, const void *b)
{
	for_each_setting(setting, table)
		if (setting_differs(setting, a, b))
			return true;
	return false;
}
