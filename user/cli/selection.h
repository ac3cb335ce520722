/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The backends that a command names, in one service or in all. */
#ifndef PCHLB_CLI_SELECTION_H
#define PCHLB_CLI_SELECTION_H

#include "edit.h"
#include "words.h"

struct backend_words {
	struct backend_word *items;
	size_t count;
};

/* All words of @args but the first. */
int backend_words_parse(const struct args *args, struct backend_words *words);
/* Looks up each word that is no address. */
int backend_words_look_up(struct backend_words *words);
void backend_words_free(struct backend_words *words);

/* They point into the edit's services after the change, and are in the order of those. */
struct selection {
	struct selected {
		struct service *service;
		struct backend *backend;
	} *items;
	size_t count;
};

/* Begins @edit. Each word must name a backend. Returns as a command does. */
int select_backends(struct selection *selection, struct edit *edit, const struct args *args);
void selection_free(struct selection *selection);

#endif
