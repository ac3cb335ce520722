// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "json.h"

void json_write(const json_t *value, FILE *out)
{
	json_dumpf(value, out, JSON_INDENT(2) | JSON_REAL_PRECISION(9));
	fputc('\n', out);
}

void json_print(json_t *value)
{
	json_write(value, stdout);
	json_decref(value);
}

json_t *json_text(const char *value)
{
	json_t *string = json_string(value);
	struct text ascii;

	if (string)
		return string;
	ascii = text("%s", value);
	for (char *c = ascii.s; *c; c++)
		if (*c & 0x80)
			*c = '?';
	return json_string(ascii.s);
}

struct text json_key(const char *name)
{
	struct text key = text("%s", name);

	for (char *c = key.s; *c; c++)
		if (*c == '-')
			*c = '_';
	return key;
}

json_t *json_setting(const struct setting *setting, const void *options)
{
	switch (setting->type) {
	case OPTION_NUMBER:
		return json_integer((json_int_t)setting_number(setting, options));
	case OPTION_BOOL:
		return json_boolean(setting_number(setting, options));
	default:
		return json_string(setting_text(setting, options).s);
	}
}

void json_add_settings(json_t *object, const struct setting *table, const void *options)
{
	for_each_setting(setting, table)
		json_object_set_new(object, json_key(setting->name).s,
				    json_setting(setting, options));
}

void json_add_traffic(json_t *object, const struct traffic *traffic)
{
	const struct pchlb_traffic *sent = &traffic->of[PCHLB_FROM_CLIENT];
	const struct pchlb_traffic *replies = &traffic->of[PCHLB_FROM_BACKEND];

	json_object_update_new(object, json_pack("{sI sI sI sI}", "packets", sent->packets, "bytes",
						 sent->bytes, "reply_packets", replies->packets,
						 "reply_bytes", replies->bytes));
}

json_t *json_interface(const char *name, enum hook hook)
{
	return json_pack("{so ss}", "name", json_text(name), "hook", hook_names[hook]);
}

json_t *json_interfaces(const struct interfaces *interfaces)
{
	json_t *json = json_array();

	for_each(interface, interfaces->items, interfaces->count)
		json_array_append_new(json, json_interface(interface->name, interface->hook));
	return json;
}
