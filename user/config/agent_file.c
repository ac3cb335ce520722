// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "agent_file.h"
#include "document.h"

static int add_interface(struct agent_config *config, const char *value)
{
	return interfaces_add(&config->interfaces, value, HOOK_TC);
}

static int add_vip(struct agent_config *config, const char *value)
{
	if (config->vip_count == PCHLB_AGENT_MAX_VIPS)
		return fail("the list passes the limit of %d", PCHLB_AGENT_MAX_VIPS);
	return vips_parse(value, append(config->vips, config->vip_count));
}

static int add_source(struct agent_config *config, const char *value)
{
	if (config->source_count == PCHLB_AGENT_MAX_PREFIXES)
		return fail("the list passes the limit of %d", PCHLB_AGENT_MAX_PREFIXES);
	return prefix_parse(value, append(config->sources, config->source_count));
}

static int read_list(struct fields *fields, const char *key, struct agent_config *config,
		     int (*add)(struct agent_config *, const char *))
{
	const struct node *node = fields_take(fields, key);
	LIST(list);

	if (node && list_open(&list, fields->source, node, text("the list '%s'", key).s))
		return -1;
	for_each(item, list.items, list.count) {
		if (expect(fields->source, *item, NODE_SCALAR, text("an entry of '%s'", key).s))
			return -1;
		if (add(config, (*item)->text))
			return fail_at(fields->source, (*item)->line, "%s: %s", key, failure());
	}
	return 0;
}

static int read_root(const struct source *source, const struct node *root, void *data)
{
	struct agent_config *config = data;
	struct fields fields;

	config->options.gue_port = PCHLB_GUE_PORT;
	if (document_open(&fields, source, root) ||
	    read_list(&fields, "interfaces", config, add_interface) ||
	    read_list(&fields, "vips", config, add_vip) ||
	    read_list(&fields, "from", config, add_source) ||
	    fields_settings(&fields, agent_settings, &config->options) || fields_close(&fields))
		return -1;
	if (!config->interfaces.count)
		return fail_at(source, root->line,
			       "the file names no interface; add 'interfaces: [eth0]'");
	if (!config->vip_count)
		return fail_at(source, root->line,
			       "the agent needs 'vips', the addresses that this backend serves");
	if (!config->source_count && !config->options.prepare)
		return fail_at(source, root->line,
			       "the agent needs 'from', the prefixes that the balancers send from; "
			       "for dsr, 'prepare: true' alone will do");
	return 0;
}

int agent_config_parse(struct agent_config *config, const struct source *source)
{
	return document_read(source, "it needs 'version: 1', 'interfaces' and 'vips'", read_root,
			     config);
}

void agent_config_free(struct agent_config *config)
{
	interfaces_free(&config->interfaces);
	free(config->vips);
	free(config->sources);
}

static bool has_all(const struct prefix *whole, size_t whole_count, const struct prefix *part,
		    size_t part_count)
{
	for_each(wanted, part, part_count) {
		bool found = false;

		for_each(prefix, whole, whole_count)
			found |= !prefix_compare(prefix, wanted);
		if (!found)
			return false;
	}
	return true;
}

static bool includes(const struct agent_config *whole, const struct agent_config *part)
{
	return has_all(whole->vips, whole->vip_count, part->vips, part->vip_count) &&
	       has_all(whole->sources, whole->source_count, part->sources, part->source_count);
}

bool agent_config_equal(const struct agent_config *a, const struct agent_config *b)
{
	return !settings_differ(agent_settings, &a->options, &b->options) && includes(a, b) &&
	       includes(b, a);
}
