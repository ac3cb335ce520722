// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "fields.h"

#define MAX_KEYS 1024 /* in a mapping and those merged into it; the checks are quadratic */

int expect(const struct source *source, const struct node *node, enum node_type type,
	   const char *what)
{
	if (node->type == type)
		return 0;
	if (node->type == NODE_NULL)
		return fail_at(source, node->line,
			       "%s is missing; fill it in, or see whether the file was cut short",
			       what);
	if (check_brackets(source, node->line))
		return -1;
	return fail_at(source, node->line, "expected %s, but found %s", what,
		       node->type == NODE_SCALAR ? quoted(node->text).s :
		       node->type == NODE_LIST	 ? "a list" :
						   "'key: value' pairs");
}

static bool is_merge(const struct node *key)
{
	return !strcmp(key->text, "<<");
}

/* Checks that merge keys lead to mappings, and counts the keys. */
static int count_keys(const struct source *source, const struct node *node, size_t *keys)
{
	*keys += node->count;
	if (*keys > 2 * MAX_KEYS)
		return fail_at(source, node->line, "a mapping passes the limit of %d keys",
			       MAX_KEYS);
	for (uint32_t i = 0; i < node->count; i++) {
		const struct node *item = node->items[i];
		bool listed = node->type == NODE_LIST;

		if (!listed && (i % 2 == 0 || !is_merge(node->items[i - 1])))
			continue;
		if ((listed || item->type != NODE_LIST) &&
		    expect(source, item, NODE_MAPPING, "a mapping to merge"))
			return -1;
		if (count_keys(source, item, keys))
			return -1;
	}
	return 0;
}

int fields_open(struct fields *fields, const struct source *source, const struct node *node,
		const char *what)
{
	size_t keys = 0;

	*fields = (struct fields){ source, node };
	if (expect(source, node, NODE_MAPPING, what))
		return -1;
	return count_keys(source, node, &keys);
}

/* @node is a mapping, or a list of mappings to merge. */
static const struct node *find(const struct node *node, const char *key)
{
	const struct node *merged = NULL;

	if (node->type == NODE_LIST) {
		for (uint32_t i = 0; i < node->count && !merged; i++)
			merged = find(node->items[i], key);
		return merged;
	}
	for (uint32_t i = 0; i < node->count; i += 2) {
		if (!strcmp(node->items[i]->text, key))
			return node->items[i + 1];
		if (is_merge(node->items[i]) && !merged)
			merged = find(node->items[i + 1], key);
	}
	return merged;
}

const struct node *fields_take(struct fields *fields, const char *key)
{
	if (fields->count < MAX_FIELDS - 1)
		fields->known[fields->count++] = key;
	return find(fields->mapping, key);
}

int fields_settings(struct fields *fields, const struct setting *table, void *options)
{
	for_each_setting(setting, table) {
		const struct node *node = fields_take(fields, setting->name);

		if (!node)
			continue;
		if (node->type != NODE_SCALAR)
			return expect(fields->source, node, NODE_SCALAR,
				      text("one value for '%s'", setting->name).s);
		if (setting_parse(setting, node->text, options))
			return fail_on(fields->source, node);
	}
	return 0;
}

static bool is_known(const struct fields *fields, const char *key)
{
	for_each(known, fields->known, fields->count)
		if (!strcmp(*known, key))
			return true;
	return !strncmp(key, "x-", 2);
}

static int check_keys(const struct fields *fields, const struct node *node)
{
	for (uint32_t i = 0; node->type == NODE_LIST && i < node->count; i++)
		if (check_keys(fields, node->items[i]))
			return -1;
	for (uint32_t i = 0; node->type == NODE_MAPPING && i < node->count; i += 2) {
		const struct node *key = node->items[i];

		for (uint32_t j = 0; j < i; j += 2)
			if (!strcmp(node->items[j]->text, key->text))
				return fail_at(fields->source, key->line,
					       "the key %s is repeated from line %u; keep one",
					       quoted(key->text).s, node->items[j]->line);
		if (is_merge(key) && check_keys(fields, node->items[i + 1]))
			return -1;
		if (!is_merge(key) && !is_known(fields, key->text))
			return fail_at(fields->source, key->line,
				       "the key %s is unknown here; use %s", quoted(key->text).s,
				       alternatives(fields->known).s);
	}
	return 0;
}

int fields_close(const struct fields *fields)
{
	return check_keys(fields, fields->mapping);
}
