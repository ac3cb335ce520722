// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "allow.h"
#include "model/placement/marks.h"
#include "model/service/addresses.h"
#include "model/service/validate.h"
#include "past.h"
#include "read_service.h"
#include "slot_range.h"

/* A backend, until the service's backends are sorted. */
struct listed {
	struct backend backend;
	const struct node *node, *slots;
};

/* Counts a backend's slots, and makes the service's table long enough for them. */
static int measure_slots(const struct source *source, const struct node *node, uint64_t *count,
			 uint32_t *span)
{
	struct slot_range range;

	if (expect(source, node, NODE_LIST, "a list of slots, like [0, 4-7]"))
		return -1;
	for_each(item, node->items, node->count) {
		if (read_slot_range(source, *item, &range))
			return -1;
		*count += range.last - range.first + 1;
		*span = max(*span, range.last + 1);
	}
	if (*count > MAX_WEIGHT)
		return fail_at(source, node->line, "a backend can hold at most %d slots",
			       MAX_WEIGHT);
	return 0;
}

static int claim_slots(const struct source *source, const struct node *node,
		       struct service *service, uint32_t position)
{
	uint32_t *owners = service->slots[service->backends[position].options.backup].owners;
	struct slot_range range;

	for_each(item, node->items, node->count) {
		if (read_slot_range(source, *item, &range))
			return -1;
		for (uint32_t slot = range.first; slot <= range.last; slot++) {
			if (owners[slot] != HOLE)
				return fail_at(
					source, (*item)->line,
					"slot %u is also given to %s; leave 'slots' off a new backend",
					slot, endpoint_text(&service->backends[owners[slot]].at).s);
			owners[slot] = position;
		}
	}
	return 0;
}

static int read_backend(const struct source *source, const struct node *node,
			struct service *service, struct listed *listed)
{
	struct backend_options *options = &listed->backend.options;
	const struct node *address = node;
	struct fields fields;
	uint64_t named = 0;
	const char *host;

	*listed = (struct listed){ backend_default(), node };
	if (node->type == NODE_MAPPING) {
		if (fields_open(&fields, source, node, "a backend"))
			return -1;
		address = fields_take(&fields, "address");
		listed->slots = fields_take(&fields, "slots");
		options->weight = listed->slots ? UINT32_MAX : options->weight;
		if (fields_settings(&fields, backend_settings, options) || fields_close(&fields))
			return -1;
		if (!address)
			return fail_at(source, node->line, "the backend has no 'address'; add one");
	}
	if (listed->slots &&
	    measure_slots(source, listed->slots, &named, &service->slots[options->backup].count))
		return -1;
	if (options->weight == UINT32_MAX)
		options->weight = named;
	if (expect(source, address, NODE_SCALAR, "a backend's address"))
		return -1;
	if (endpoint_or_host_parse(address->text, &listed->backend.at, &host))
		return fail_on(source, address);
	listed->backend.at = service_endpoint(service, listed->backend.at);
	if (host && listed->slots)
		return fail_at(source, node->line,
			       "a host name cannot have 'slots', since its addresses may change");
	if (host) {
		options->host = host;
		*append(service->hosts, service->host_count) =
			(struct host){ listed->backend.at, *options };
		return 0;
	}
	return service_check_backend(service, &listed->backend) ? fail_on(source, address) : 0;
}

static int compare_listed(const void *a, const void *b)
{
	const struct listed *x = a, *y = b;

	return endpoint_compare(&x->backend.at, &y->backend.at) ?:
		       COMPARE(x->node->line, y->node->line);
}

static int read_backends(const struct source *source, const struct node *node,
			 struct service *service)
{
	struct listed *all __free = NULL;
	LIST(list);

	if (list_open(&list, source, node, "the list of backends ('[]' for none)"))
		return -1;
	all = allocate(list.count, sizeof(*all));
	for (uint32_t i = 0; i < list.count; i++)
		if (read_backend(source, list.items[i], service, &all[i - service->host_count]))
			return -1;
	list.count -= service->host_count;
	sort(all, list.count, sizeof(*all), compare_listed);
	for_each(slots, service->slots, ARRAY_SIZE(service->slots)) {
		slots->owners = allocate(slots->count, sizeof(*slots->owners));
		for_each(owner, slots->owners, slots->count)
			*owner = HOLE;
	}
	for (uint32_t i = 0; i < list.count; i++) {
		if (i && !endpoint_compare(&all[i - 1].backend.at, &all[i].backend.at))
			return fail_at(
				source, all[i].node->line,
				"backend %s is repeated from line %u; for a larger share, raise its weight",
				endpoint_text(&all[i].backend.at).s, all[i - 1].node->line);
		*append(service->backends, service->backend_count) = all[i].backend;
		if (all[i].slots && claim_slots(source, all[i].slots, service, i))
			return -1;
	}
	service_warn_of_twins(service);
	return 0;
}

static int read_part(const struct source *source, const struct node *node,
		     const struct service *service, const struct setting *table, void *part,
		     const char *what)
{
	struct fields fields;

	if (fields_open(&fields, source, node, what) || fields_settings(&fields, table, part) ||
	    fields_close(&fields))
		return -1;
	return service_check(service) ? fail_on(source, node) : 0;
}

static int read_checks(const struct source *source, const struct node *node,
		       struct service *service)
{
	static const char what[] = "a check, like {type: tcp}";
	LIST(list);

	if ((node->type != NODE_LIST && expect(source, node, NODE_MAPPING, what)) ||
	    list_open(&list, source, node, what))
		return -1;
	if (list.count > MAX_CHECKS)
		return fail_at(source, node->line, "a service can have at most %d checks",
			       MAX_CHECKS);
	for (uint32_t i = 0; i < list.count; i++) {
		service_add_check(service, &no_check);
		if (read_part(source, list.items[i], service, check_settings, &service->checks[i],
			      what))
			return -1;
	}
	return 0;
}

/* A former owner that is no longer among the backends is left out, as when it is removed. */
static int read_formers(const struct source *source, const struct node *node,
			const struct service *service, struct mark *mark)
{
	if (expect(source, node, NODE_LIST, "a list of backends"))
		return -1;
	for (uint32_t i = node->count; i-- > 0;) {
		const struct backend *backend;
		struct endpoint at;

		if (endpoint_parse(node->items[i]->text, &at))
			return fail_on(source, node->items[i]);
		backend = service_backend(service, &at);
		mark_add_former(mark, backend ? backend - service->backends : HOLE);
	}
	return 0;
}

static int read_mark(const struct source *source, const struct node *node, struct service *service)
{
	const struct node *slot, *formers;
	struct mark mark = unmarked;
	struct fields fields;
	uint64_t number;

	if (fields_open(&fields, source, node, "a mark"))
		return -1;
	slot = fields_take(&fields, "slot");
	formers = fields_take(&fields, "formers");
	if (fields_settings(&fields, mark_settings, &mark) || fields_close(&fields) ||
	    (formers && read_formers(source, formers, service, &mark)))
		return -1;
	if (parse_number(slot ? slot->text : "", mark.below, MAX_SLOTS - 1, &number))
		return fail_at(source, node->line, "slot: %s; leave the marks as pchlb wrote them",
			       failure());
	*mark_at(service, number) = mark;
	return 0;
}

static int read_marks(const struct source *source, const struct node *node, struct service *service)
{
	if (expect(source, node, NODE_LIST, "a list of marks"))
		return -1;
	for_each(item, node->items, node->count)
		if (read_mark(source, *item, service))
			return -1;
	return 0;
}

static int read_addresses(const struct source *source, const struct node *node,
			  struct service *service)
{
	struct service_keys keys __cleanup(service_keys_free) = {};
	const struct node *first = node->type == NODE_LIST && node->count ? node->items[0] : NULL;
	/* YAML takes an IPv6 address with no quotes for a list, and expect() says so. */
	bool is_list = first && first->type == NODE_SCALAR && strpbrk(first->text, ".[");

	for (size_t i = 0; i < (is_list ? node->count : 1); i++) {
		const struct node *item = is_list ? node->items[i] : node;

		if (expect(source, item, NODE_SCALAR, "a service's address"))
			return -1;
		/* In a list, YAML has cut "198.18.0.1:80,443" in two. */
		if (is_list && !strchr(item->text, ':'))
			return fail_at(
				source, item->line,
				"%s is no address; in a list, put one with several ports in quotes",
				quoted(item->text).s);
		if (service_keys_parse(item->text, &keys))
			return fail_on(source, item);
	}
	service_set_addresses(service, &keys);
	return 0;
}

int read_service(const struct source *source, const struct node *node, struct service *service)
{
	const struct node *address, *allow, *backends, *check, *discover, *marks, *pasts;
	struct fields fields;

	*service = service_default();
	if (fields_open(&fields, source, node, "a service, starting with 'address:'"))
		return -1;
	address = fields_take(&fields, "address");
	backends = fields_take(&fields, "backends");
	allow = fields_take(&fields, "allow");
	check = fields_take(&fields, "check");
	discover = fields_take(&fields, "discover");
	marks = fields_take(&fields, "marks");
	pasts = fields_take(&fields, "past");
	if (fields_settings(&fields, service_settings, &service->options) || fields_close(&fields))
		return -1;
	if (!address)
		return fail_at(source, node->line, "the service has no 'address'; add one");
	if (read_addresses(source, address, service))
		return -1;
	if (service_check(service))
		return fail_on(source, node);
	if (!backends && !discover)
		return fail_at(source, node->line,
			       "service %s has no 'backends', so the file may have been cut short; "
			       "to have none, write 'backends: []'",
			       service_key_text(&service->key).s);
	if (allow && read_allow(source, allow, service))
		return -1;
	if (check && read_checks(source, check, service))
		return -1;
	service->discover = discover ? duplicate(&no_discover, 1, sizeof(no_discover)) : NULL;
	if (discover && read_part(source, discover, service, discover_settings, service->discover,
				  "a discovery, like {label: app=web}"))
		return -1;
	if ((backends && read_backends(source, backends, service)) ||
	    (marks && read_marks(source, marks, service)) ||
	    (pasts && read_pasts(source, pasts, service)))
		return -1;
	return service_check(service) ? fail_on(source, node) : 0;
}
