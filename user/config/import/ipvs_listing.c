// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>

#include "ipvs_listing.h"

#define HEX_DIGITS "0123456789ABCDEFabcdef"
#define ADVICE "give the output of 'ipvsadm -Ln' with no other option"

static char *next_word(char **rest)
{
	return strtok_r(NULL, " ", rest);
}

static struct text hex_to_dotted(const char *hex)
{
	unsigned long bits = strtoul(hex, NULL, 16);

	return text("%lu.%lu.%lu.%lu", bits >> 24 & 0xff, bits >> 16 & 0xff, bits >> 8 & 0xff,
		    bits & 0xff);
}

/* /proc writes C0000201:0050, and IPv6 addresses with the leading zeros that ipvsadm omits. */
static struct text decimal_address(struct listing *listing, const char *word)
{
	const char *colon = strrchr(word, ':');
	bool hex_port = colon && strlen(colon) == 5 && strspn(colon + 1, HEX_DIGITS) == 4;
	bool hex_v4 = hex_port && colon == word + 8 && strspn(word, HEX_DIGITS) == 8;
	bool full_v6 = hex_port && colon == word + sizeof("[]") + 8 * 4 + 6 && strstr(word, ":0");

	listing->from_proc |= hex_v4 || full_v6;
	if (!hex_port || !listing->from_proc)
		return text("%s", word);
	return text("%s:%lu",
		    hex_v4 ? hex_to_dotted(word).s : text("%.*s", (int)(colon - word), word).s,
		    strtoul(colon + 1, NULL, 16));
}

static int parse_persistence(struct listing *listing, struct site *site, struct rule *rule,
			     char **rest)
{
	const char *mask;

	rule->values[RULE_PERSISTENT] = next_word(rest);
	if (!rule->values[RULE_PERSISTENT])
		return fail("'persistent' has no value; see whether the file was cut short");
	if (!listing->from_proc)
		return 0;
	note(site, "/proc gives persistence in ticks of an unknown length, so it becomes 6m; "
		   "'ipvsadm -Ln' gives seconds");
	rule->values[RULE_PERSISTENT] = "";
	mask = next_word(rest);
	if (mask && listing->service.s[0] != '[') {
		listing->netmask = hex_to_dotted(mask);
		rule->values[RULE_NETMASK] = listing->netmask.s;
	}
	return 0;
}

/* Like "TCP 192.0.2.1:80 sh (sh-port) persistent 360 mask 255.255.255.0". */
static int parse_service(struct listing *listing, struct site *site, struct rule *rule, char **rest)
{
	char *word = next_word(rest);

	rule->values[RULE_SCHEDULER] = word ? next_word(rest) : NULL;
	if (!rule->values[RULE_SCHEDULER])
		return fail("the service has no scheduler; see whether the file was cut short");
	if (isdigit((unsigned char)*rule->values[RULE_SCHEDULER]))
		return fail("this listing has counters in place of the settings; " ADVICE);
	listing->service = decimal_address(listing, word);
	rule->values[RULE_ADD_SERVICE] = "";
	rule->values[listing->kind] = listing->service.s;
	while (listing->kind != RULE_FWMARK && (word = next_word(rest))) {
		if (*word == '(')
			rule->values[RULE_FLAGS] = word;
		else if (!strcmp(word, "mask"))
			rule->values[RULE_NETMASK] = next_word(rest);
		else if (!strcmp(word, "pe"))
			rule->values[RULE_ENGINE] = next_word(rest);
		else if (!strcmp(word, "ops"))
			rule->values[RULE_ONE_PACKET] = "";
		else if (strcmp(word, "persistent") != 0)
			note(site, "the flag %s has no equivalent", quoted(word).s);
		else if (parse_persistence(listing, site, rule, rest))
			return -1;
	}
	return 0;
}

/* The column that --tun-info adds, like "gue:6080:nocsum". */
static void parse_tunnel(struct rule *rule, char *info)
{
	if (strstr(info, ":csum"))
		rule->values[RULE_TUN_CSUM] = "";
	if (strstr(info, ":remcsum"))
		rule->values[RULE_TUN_REMCSUM] = "";
	rule->values[RULE_TUN_TYPE] = strsep(&info, ":");
	rule->values[RULE_TUN_PORT] = strsep(&info, ":");
}

/* Like "-> 10.0.0.11:80 Route 1 0 0". */
static int parse_server(struct listing *listing, struct site *site, struct rule *rule, char **rest)
{
	static const char *const names[] = { "Route", "Tunnel", "Masq", "FullNat", "Local", NULL };
	static const enum rule_option options[] = { RULE_GATEWAY, RULE_TUNNEL, RULE_MASQUERADE,
						    RULE_FULLNAT, RULE_GATEWAY };
	const char *address = next_word(rest), *forward = next_word(rest);
	char *weight = next_word(rest);
	int method;

	if (address && !strncmp(address, "RemoteAddress", strlen("RemoteAddress")))
		return 0;
	if (!listing->service.s[0])
		return fail("the real server has no service above it");
	if (weight && !isdigit((unsigned char)*weight)) {
		parse_tunnel(rule, weight);
		weight = next_word(rest);
	}
	if (!address || !forward || !weight)
		return fail("the real server has no weight; see whether the file was cut short");
	method = parse_name(forward, names);
	if (method < 0)
		return fail("%s is not a forwarding method; " ADVICE, quoted(forward).s);
	if (options[method] == RULE_TUNNEL && !rule->values[RULE_TUN_TYPE])
		note(site, "this listing does not show the type of a tunnel, so it becomes ipip; "
			   "'ipvsadm-save -n' shows it");
	listing->server = decimal_address(listing, address);
	rule->is_local = !strcasecmp(forward, "Local");
	rule->values[RULE_ADD_SERVER] = rule->values[options[method]] = "";
	rule->values[listing->kind] = listing->service.s;
	rule->values[RULE_SERVER] = listing->server.s;
	rule->values[RULE_WEIGHT] = weight;
	return 0;
}

int listing_parse(struct listing *listing, struct site *site, struct rule *rule, char *line)
{
	static const char *const names[] = { "TCP", "UDP", "SCTP", "FWM", NULL };
	static const enum rule_option kinds[] = { RULE_TCP, RULE_UDP, RULE_SCTP, RULE_FWMARK };
	bool is_prompt = strstr(line, "ipvsadm") || strstr(line, "/proc/net/ip_vs");
	char *rest, *word = strtok_r(line, " ", &rest);
	int kind;

	*rule = (struct rule){};
	if (!word || is_prompt || *word == '#' || !strcmp(word, "IP") || !strcmp(word, "Prot"))
		return 0;
	kind = parse_name(word, names);
	if (kind < 0 && strcmp(word, "->") != 0)
		return fail("%s does not start a line of a listing; " ADVICE, quoted(word).s);
	if (kind >= 0)
		listing->kind = kinds[kind];
	return (kind >= 0 ? parse_service : parse_server)(listing, site, rule, &rest);
}
