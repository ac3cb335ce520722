// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>
#include <inttypes.h>

#include "base/names.h"
#include "base/symbol.h"
#include "bytes.h"
#include "model/address/address.h"
#include "quic_id.h"
#include "setting.h"
#include "statuses.h"

const char *const family_names[] = { "ipv6", "ipv4", NULL };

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

static const char *own_name(const struct setting *setting, const char *value)
{
	for (const struct synonym *synonym = setting->synonyms; synonym && synonym->word; synonym++)
		if (is_same_name(value, synonym->word))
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

static int parse_symbol(const struct setting *setting, const char *value, const char **field)
{
	if (*value && is_a(setting, "NAME") && !is_name(value))
		return fail(
			"%s cannot be a name; start with a letter, go on with up to 62 letters, "
			"digits, '-', '_' or '.', and do not take 'all'",
			quoted(value).s);
	if (*value && is_a(setting, "HOST") && !is_host_name(value))
		return fail("%s is not a host name", quoted(value).s);
	*field = symbol(value);
	return 0;
}

int setting_parse(const struct setting *setting, const char *value, void *options)
{
	void *field = (char *)options + setting->offset;
	char *copy __free = duplicate(value, strlen(value) + 1, 1);
	uint64_t number = 0;
	int result = 0;

	/* Spaces around a number or a name mean nothing, but they are part of a text. */
	if (setting->type != OPTION_TEXT && setting->type != OPTION_BYTES &&
	    setting->type != OPTION_WORDS)
		value = trim(copy);
	switch (setting->type) {
	case OPTION_NAME:
		number = result = parse_name(own_name(setting, value), setting->names);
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
	case OPTION_SYMBOL:
		return parse_symbol(setting, value, field) ? fail_in("%s", setting->name) : 0;
	case OPTION_WORDS:
		return words_add(field, value) ? fail_in("%s", setting->name) : 0;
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
	case OPTION_SYMBOL:
		return text("%s", *(const char *const *)field ?: "");
	case OPTION_WORDS:
		return words_text((const void *)field);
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
	/* A prefix has padding, and a text may have anything after its end. */
	if (setting->type == OPTION_PREFIXES || setting->type == OPTION_TEXT)
		return strcmp(setting_text(setting, a).s, setting_text(setting, b).s) != 0;
	return memcmp((const char *)a + setting->offset, (const char *)b + setting->offset,
		      setting->size) != 0;
}

bool settings_differ(const struct setting *table, const void *a, const void *b)
{
	for_each_setting(setting, table)
		if (setting_differs(setting, a, b))
			return true;
	return false;
}
