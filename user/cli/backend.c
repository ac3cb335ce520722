// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "drain.h"
#include "edit.h"

static int begin(struct edit *edit, const struct args *args)
{
	struct backend_options trial = {};
	int result;

	if (args->command->settings && args_settings(args, &trial))
		return EXIT_USAGE;
	for_each(word, args->words + 1, args->count - 1)
		if (endpoint_parse(*word, append(edit->named, edit->named_count)))
			return misuse("bad backend: %s", failure());
	result = edit_begin(edit, args, false);
	for_each(at, edit->named, result ? 0 : edit->named_count)
		*at = service_endpoint(&edit->before, *at);
	return result;
}

/* Begins a command on backends that must exist. */
static int begin_existing(struct edit *edit, const struct args *args)
{
	int result = begin(edit, args);

	if (result)
		return result;
	for_each(at, edit->named, edit->named_count)
		if (!service_backend(&edit->before, at))
			return fail("service %s has no backend %s; 'pchlb status' lists them",
				    service_key_text(&edit->key).s, endpoint_text(at).s);
	return 0;
}

/* A state that the file has given already stays the file's. */
static void note_state(struct backend *backend, enum backend_state before)
{
	backend->health.by_command =
		backend->options.state != STATE_UP &&
		(backend->health.by_command || backend->options.state != before);
}

static int add(const struct args *args)
{
	struct backend backend = backend_default();
	int result;
	EDIT(edit);

	result = begin(&edit, args);
	if (result)
		return result;
	args_settings(args, &backend.options);
	note_state(&backend, STATE_UP);
	for_each(at, edit.named, edit.named_count) {
		if (service_backend(&edit.before, at))
			return fail("service %s has backend %s already; "
				    "change it with 'pchlb backend set'",
				    service_key_text(&edit.key).s, endpoint_text(at).s);
		backend.at = *at;
		*append(edit.after.backends, edit.after.backend_count) = backend;
	}
	if (edit_place(&edit))
		return -1;
	service_warn_of_twins(&edit.after);
	return edit_commit(&edit, args);
}

static int set(const struct args *args)
{
	bool any = false;
	int result;
	EDIT(edit);

	for_each_setting(setting, backend_settings)
		any |= args_flag(args, setting->name) != NULL;
	if (!any)
		return misuse("nothing to set; give an option such as --weight or --shed");
	result = begin_existing(&edit, args);
	if (result)
		return result;
	for_each(at, edit.named, edit.named_count) {
		struct backend *backend = service_backend(&edit.after, at);

		args_settings(args, &backend->options);
		if (args_flag(args, "state"))
			note_state(backend, service_backend(&edit.before, at)->options.state);
	}
	if (edit_place(&edit))
		return -1;
	return edit_commit(&edit, args);
}

static void put_in_state(struct edit *edit, enum backend_state state)
{
	for_each(at, edit->named, edit->named_count) {
		struct backend *backend = service_backend(&edit->after, at);

		backend->options.state = state;
		note_state(backend, service_backend(&edit->before, at)->options.state);
		if (state == STATE_UP && !backend->options.weight)
			warn("backend %s has weight 0, so it goes on draining; "
			     "give it one with 'pchlb backend set --weight'",
			     endpoint_text(at).s);
		if (state == STATE_UP && backend->health.failing)
			warn("backend %s fails its health check, and takes no flows until "
			     "'pchlb run' sees it pass; the daemon's log says why",
			     endpoint_text(at).s);
	}
}

static int set_state(const struct args *args, enum backend_state state)
{
	int result;
	EDIT(edit);

	result = begin_existing(&edit, args);
	if (result)
		return result;
	put_in_state(&edit, state);
	return edit_commit(&edit, args);
}

static int up(const struct args *args)
{
	return set_state(args, STATE_UP);
}

static int down(const struct args *args)
{
	return set_state(args, STATE_DOWN);
}

/* Leaves *duration as it is if the flag is not given. */
static int read_wait_limit(const struct args *args, const char *name, bool wait, uint64_t *duration)
{
	const char *value = args_flag(args, name);

	if (value && !wait)
		return misuse("--%s needs --wait", name);
	if (value && parse_duration(value, 0, 30 * DAY, duration))
		return misuse("--%s: %s", name, failure());
	return 0;
}

static int drain(const struct args *args)
{
	struct drain drain = { .timeout = UINT64_MAX, .quiet = UINT64_MAX };
	bool wait;
	int result;
	EDIT(edit);

	if (args_switch(args, "wait", &wait) ||
	    read_wait_limit(args, "timeout", wait, &drain.timeout) ||
	    read_wait_limit(args, "quiet", wait, &drain.quiet))
		return EXIT_USAGE;
	result = begin_existing(&edit, args);
	if (result)
		return result;
	put_in_state(&edit, STATE_DRAIN);
	if (edit_commit(&edit, args))
		return -1;
	if (!wait || args->dry_run)
		return 0;
	drain.key = edit.key;
	drain.backends = edit.named;
	drain.count = edit.named_count;
	drain.out = args->json ? stderr : stdout;
	return drain_wait(&drain);
}

static int del(const struct args *args)
{
	bool *removed __free = NULL;
	int result;
	EDIT(edit);

	result = begin_existing(&edit, args);
	if (result)
		return result;
	removed = allocate(edit.before.backend_count, sizeof(*removed));
	for_each(at, edit.named, edit.named_count)
		removed[service_backend(&edit.before, at) - edit.before.backends] = true;
	edit.after.backend_count = 0;
	for (uint32_t i = 0; i < edit.before.backend_count; i++)
		if (!removed[i])
			edit.after.backends[edit.after.backend_count++] = edit.before.backends[i];
	if (edit_place(&edit))
		return -1;
	return edit_commit(&edit, args);
}

#define ON_BACKENDS \
	.synopsis = "SERVICE ADDR...", .min_words = 2, .max_words = MANY, .changes = true

const struct command backend_add_command = {
	.name = "backend add",
	ON_BACKENDS,
	.summary = "Add backends to a service",
	.examples = "pchlb backend add 198.18.0.1:80 10.0.0.11 10.0.0.12\n"
		    "pchlb backend add 198.18.0.1:80 10.0.0.13 --weight 2 --dry-run\n"
		    "pchlb backend add 198.18.0.1:80 10.0.0.99 --backup",
	.settings = backend_settings,
	.run = add,
};

const struct command backend_set_command = {
	.name = "backend set",
	ON_BACKENDS,
	.summary = "Change backends' options",
	.examples = "pchlb backend set 198.18.0.1:80 10.0.0.11 --weight 3\n"
		    "pchlb backend set 198.18.0.1:80 10.0.0.12 --shed 20\n"
		    "pchlb backend set 198.18.0.1:80 10.0.0.99 --backup=false",
	.settings = backend_settings,
	.run = set,
};

const struct command backend_up_command = {
	.name = "backend up",
	ON_BACKENDS,
	.summary = "Let backends take flows again",
	.examples = "pchlb backend up 198.18.0.1:80 10.0.0.11",
	.run = up,
};

const struct command backend_down_command = {
	.name = "backend down",
	ON_BACKENDS,
	.summary = "Take backends out at once, and reset their connections",
	.details = "Their other flows move. They keep their slots, so 'backend up' gives them the\n"
		   "same share of the clients back.",
	.examples = "pchlb backend down 198.18.0.1:80 10.0.0.11",
	.run = down,
};

static const struct flag drain_flags[] = {
	{ "wait", NULL, "return when their flows and persistent clients are gone" },
	{ "quiet", "TIME", "return sooner, once they have had no packet for so long" },
	{ "timeout", "TIME", "fail if they are not gone by then" },
	{},
};

const struct command backend_drain_command = {
	.name = "backend drain",
	ON_BACKENDS,
	.summary = "Send no new flows to backends",
	.details =
		"A stateless service cannot tell new flows from old, so there it moves them all.",
	.examples = "pchlb backend drain 198.18.0.1:80 10.0.0.11 --wait --quiet 10s --timeout 5m",
	.flags = drain_flags,
	.run = drain,
};

const struct command backend_del_command = {
	.name = "backend del",
	ON_BACKENDS,
	.summary = "Remove backends from a service, and reset their connections",
	.examples = "pchlb backend del 198.18.0.1:80 10.0.0.11",
	.run = del,
};
