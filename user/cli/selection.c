// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/names.h"
#include "control/lookup.h"
#include "selection.h"

int backend_words_parse(const struct args *args, struct backend_words *words)
{
	for_each(word, args->words + 1, args->count - 1)
		if (backend_word_parse(*word, append(words->items, words->count)))
			return fail_in("%s", "bad backend");
	return 0;
}

int backend_words_look_up(struct backend_words *words)
{
	for_each(word, words->items, words->count)
		if (word->name && lookup(word->name, &word->found))
			return -1;
	return 0;
}

void backend_words_free(struct backend_words *words)
{
	for_each(word, words->items, words->count)
		addresses_free(&word->found);
	free(words->items);
}

static int by_position(const void *a, const void *b)
{
	const struct selected *x = a, *y = b;

	return COMPARE(x->service, y->service) ?: COMPARE(x->backend, y->backend);
}

/* Returns whether the word names any. An address in one service needs no search of all backends. */
static bool select_word(struct selection *selection, const struct services *services,
			const struct backend_word *word, bool is_all)
{
	size_t before = selection->count;

	for_each(service, services->items, services->count) {
		struct endpoint at = service_endpoint(service, word->at);
		struct backend *only = word->name || is_all ? NULL : service_backend(service, &at);

		for_each(backend, only ?: service->backends, only ? 1 : service->backend_count)
			if (backend_word_matches(word, service, backend, is_all))
				*append(selection->items, selection->count) =
					(struct selected){ service, backend };
	}
	return selection->count > before;
}

/* Returns the first word that names no backend, or NULL. */
static const struct backend_word *select_words(struct selection *selection, const struct edit *edit,
					       const struct backend_words *words, bool is_all)
{
	const struct backend_word *missing = NULL;
	size_t kept = 0;

	for_each(word, words->items, words->count)
		if (!select_word(selection, &edit->after, word, is_all))
			missing = missing ?: word;
	sort(selection->items, selection->count, sizeof(*selection->items), by_position);
	for_each(selected, selection->items, selection->count)
		if (!kept || selected->backend != selection->items[kept - 1].backend)
			selection->items[kept++] = *selected;
	selection->count = kept;
	return missing;
}

int select_backends(struct selection *selection, struct edit *edit, const struct args *args)
{
	struct backend_words words __cleanup(backend_words_free) = {};
	bool is_all = !strcmp(args->words[0], ALL_SERVICES);
	const struct backend_word *missing;
	int result;

	if (backend_words_parse(args, &words))
		return EXIT_USAGE;
	/*
	 * A machine's name stands for its addresses too, wherever a service has those. A lookup may
	 * be slow, so it comes before the lock. The word may as well be a backend's own name.
	 */
	for_each(word, words.items, is_all ? words.count : 0)
		if (word->name)
			lookup(word->name, &word->found);
	result = is_all ? edit_begin_all(edit, args) : edit_begin(edit, args);
	if (result)
		return result;
	missing = select_words(selection, edit, &words, is_all);
	if (missing && is_all)
		return fail("no service has the backend %s; 'pchlb status' lists them",
			    plain_or_quoted(missing->text).s);
	if (missing)
		return fail("service %s has no backend %s; 'pchlb status' lists them",
			    service_title(edit->before.items).s, plain_or_quoted(missing->text).s);
	return 0;
}

void selection_free(struct selection *selection)
{
	free(selection->items);
}
