// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "allow.h"

static int read_prefix(const struct source *source, const struct node *node, struct allow *allow)
{
	if (expect(source, node, NODE_SCALAR, "a prefix to allow"))
		return -1;
	if (!allow_add(allow, node->text))
		return 0;
	return fail_at(source, node->line, "allow: %s", failure());
}

int read_allow(const struct source *source, const struct node *node, struct service *service)
{
	if (node->type == NODE_SCALAR && !strcasecmp(node->text, ALLOW_ANY))
		return 0;
	if (node->type == NODE_LIST && !node->count)
		return fail_at(
			source, node->line,
			"'allow' is empty, which could mean everyone or nobody; list a prefix, or write 'allow: " ALLOW_ANY
			"'");
	if (node->type != NODE_LIST && read_prefix(source, node, &service->allow))
		return -1;
	for_each(item, node->items, node->count)
		if (read_prefix(source, *item, &service->allow))
			return -1;
	allow_sort(&service->allow);
	return allow_check(&service->allow, &service->key.vip) ? fail_on(source, node) : 0;
}

json_t *allow_json(const struct allow *allow, const struct allow *except)
{
	json_t *json = json_array();

	for_each(prefix, allow->prefixes, allow->count)
		if (!except || !allow_lists(except, prefix))
			json_array_append_new(json, json_string(prefix_text(prefix).s));
	return json;
}
