// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/symbol.h"
#include "keepalived.h"
#include "keepalived_group.h"
#include "keepalived_server.h"
#include "keepalived_text.h"

/* Groups and inherited settings make us read a statement many times. */
#define MAX_WORK 500000000

struct importing {
	struct site *site;
	struct statement *root;
	uint64_t work;
};

static int spend(struct importing *importing, const struct statement *block, uint64_t work)
{
	importing->work += work;
	if (importing->work > MAX_WORK)
		return fail_at_place(block->place, "the file is too large; import it in parts");
	return 0;
}

/* Notes that @block is left out, and why. */
static int leave_out(struct site *site, struct statement *block, const char *why)
{
	note_on(site, block, "virtual server %s%s%s is left out with its real servers: %s",
		plain_or_quoted(value_of(block, "")).s, block->word_count > 2 ? " " : "",
		block->word_count > 2 ? plain_or_quoted(block->words[2]).s : "", why);
	statement_skip(block);
	return 0;
}

static int add_vip(struct importing *importing, struct statement *block, const struct endpoint *vip,
		   uint8_t proto)
{
	struct service_key key = ipvs_key(vip, proto);
	struct site *site = importing->site;

	if (spend(importing, block, block->size * (block->child_count + 1)))
		return -1;
	site->at = block->place;
	if (site_find(site, &key))
		return leave_out(site, block,
				 text("%s is defined already", service_key_text(&key).s).s);
	return keepalived_add_service(site, block, &key) ?
		       fail_at_place(site->at, "%s", failure()) :
		       0;
}

static struct statement *find_group(struct statement *root, const char *name)
{
	for_each_statement(group, root)
		if (statement_is(group, "virtual_server_group") && group->word_count > 1 &&
		    !strcmp(group->words[1], name))
			return group;
	return NULL;
}

static struct check with_port(const struct service *service, uint32_t position)
{
	struct check check = *check_of(service, position);

	if (check.type != CHECK_NONE && check.type != CHECK_SCRIPT && service->backend_count)
		check.port = check.port ?: service->backends->at.port ?: service->key.port_min;
	return check;
}

static bool checks_alike(const struct service *a, const struct service *b)
{
	for (uint32_t i = 0; i < max(a->check_count, b->check_count); i++) {
		struct check x = with_port(a, i), y = with_port(b, i);

		if (memcmp(&x, &y, sizeof(x)) != 0)
			return false;
	}
	return true;
}

/* They differ if a real server has a port of its own on only some, or is checked on each port. */
static bool is_alike(const struct service *a, const struct service *b)
{
	for (uint32_t i = 0; i < min(a->backend_count, b->backend_count); i++)
		if (by_endpoint(&a->backends[i], &b->backends[i]))
			return false;
	return a->backend_count == b->backend_count && checks_alike(a, b) &&
	       !settings_differ(service_settings, &a->options, &b->options);
}

/* Makes the services from position @first on the parts of one, which site_finish() joins. */
static void share_pool(struct services *services, size_t first)
{
	const struct service *lead = NULL;
	uint32_t parts = 0;

	for (size_t i = first; i < services->count; i++) {
		struct service *service = &services->items[i];

		if (!lead || parts == MAX_ADDRESSES || !is_alike(lead, service)) {
			lead = service;
			parts = 0;
		}
		service->options.lead = symbol(service_key_text(&lead->key).s);
		parts++;
	}
}

static int add_group(struct importing *importing, struct statement *block, uint8_t proto)
{
	struct statement *group = find_group(importing->root, statement_word(block, 2) ?: "");
	size_t before = importing->site->config->services.count;

	if (spend(importing, block, importing->root->child_count + (group ? group->size : 0)))
		return -1;
	if (!group)
		return leave_out(importing->site, block, "there is no such virtual_server_group");
	statement_word(group, 1);
	for_each_statement(line, group) {
		struct endpoint vip;
		uint32_t count = 0;

		if (!statement_is(line, "fwmark") && vip_range_parse(line, &vip, &count))
			note_bad_value(importing->site, line);
		for (uint32_t i = 0; i < count; i++, addr_step(&vip.addr))
			if (add_vip(importing, block, &vip, proto))
				return -1;
	}
	share_pool(&importing->site->config->services, before);
	if (importing->site->config->services.count > before)
		return 0;
	return leave_out(importing->site, block, "its group has no address to import");
}

static int add_virtual_server(struct importing *importing, struct statement *block)
{
	static const char *const names[] = { "TCP", "UDP", NULL };
	struct statement *protocol = statement_find(block, "protocol", NULL);
	int position = parse_name(value_of(protocol, "UDP"), names);
	uint8_t proto = position ? PCHLB_UDP : PCHLB_TCP;
	struct site *site = importing->site;
	struct endpoint vip;

	if (!strcmp(value_of(block, ""), "fwmark"))
		return leave_out(
			site, block,
			"a firewall mark has no equivalent; write a service for its addresses, like 198.18.0.0/28:any");
	if (position < 0)
		return leave_out(
			site, block,
			text("protocol %s has no equivalent", quoted(value_of(protocol, "")).s).s);
	if (!protocol)
		note_on(site, block,
			"with no 'protocol', a virtual server is UDP, as it is in keepalived; "
			"add 'protocol TCP' if you mean that");
	/* The address says which family it is. */
	value_of(statement_find(block, "ip_family", NULL), NULL);
	if (!strcmp(value_of(block, ""), "group"))
		return add_group(importing, block, proto);
	return endpoint_of(block, &vip) ? leave_out(site, block, failure()) :
					  add_vip(importing, block, &vip, proto);
}

/* "lvs_timeouts tcp 900 tcpfin 120 udp 300" */
static void read_timeouts(struct site *site, struct statement *statement)
{
	for (size_t i = 1; i + 1 < statement->word_count; i += 2) {
		const char *name = statement->words[i];

		if (strcmp(name, "tcp") != 0 && strcmp(name, "udp") != 0)
			note_on(site, statement, "the timeout %s has no equivalent",
				quoted(name).s);
		else if (site_set_idle(*name == 't' ? &site->tcp_idle : &site->udp_idle,
				       statement->words[i + 1]))
			note_bad_value(site, statement);
	}
}

static bool stays_with_keepalived(const struct statement *block)
{
	static const char *const starts[] = { "vrrp_", "global_defs", "static_",  "track_",
					      "garp_", "bfd_",	      "linkbeat_" };

	for_each(start, starts, ARRAY_SIZE(starts))
		if (!strncmp(block->words[0], *start, strlen(*start)))
			return true;
	return false;
}

/* A few settings of IPVS are among those of VRRP. */
static void leave_with_keepalived(struct site *site, struct statement *block)
{
	note_on(site, block, "%s stays with keepalived", quoted(block->words[0]).s);
	for_each_statement(child, block) {
		const char *keyword = child->words[0];

		if (statement_is(child, "lvs_timeouts"))
			read_timeouts(site, child);
		else if (!strncmp(keyword, "lvs_sync_daemon", strlen("lvs_sync_daemon")))
			note_on(site, child, "%s is not carried over; set up 'sync' in its place",
				quoted(keyword).s);
	}
	statement_skip(block);
}

int keepalived_import(struct site *site, const struct source *source, const char *path)
{
	struct keepalived_file file __cleanup(keepalived_file_free) = {};
	struct importing importing = { site, &file.tree.root };

	if (keepalived_read(&file, &site->notes, source, path))
		return -1;
	for_each_statement(block, importing.root) {
		if (stays_with_keepalived(block)) {
			leave_with_keepalived(site, block);
		} else if (statement_is(block, "real_server")) {
			note_on(site, block,
				"backend %s is left out: it is in no virtual_server; check the braces",
				quoted(value_of(block, "")).s);
			statement_skip(block);
		} else if (statement_is(block, "virtual_server") &&
			   add_virtual_server(&importing, block)) {
			return -1;
		}
	}
	statement_note_unread(&site->notes, importing.root);
	return 0;
}
