/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A keepalived.conf as a tree of statements. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_TREE_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_TREE_H

#include "notes.h"

/* A keyword, its values, and perhaps a block of statements in braces. */
struct statement {
	struct place place;
	char **words;
	size_t word_count;
	size_t words_read; /* by the import, which afterwards names all the others */
	struct statement *parent, **children;
	size_t child_count;
	size_t size; /* the statements in and under it */
	bool has_block;
};

struct statement_tree {
	struct statement root;
	struct statement *open; /* the innermost block that has not ended */
	struct notes *notes;
};

/* Adds a line that has no comment. */
int statements_add_line(struct statement_tree *tree, struct place place, const char *line);
void statements_end(struct statement_tree *tree);
void statement_free(struct statement *statement);

/* keepalived reads a regex and a script's command as a shell would, with both kinds of quote. */
char *take_shell_word(const char **at, const char *ends);

bool statement_is(const struct statement *statement, const char *keyword);
/* Word @position, which is then read; or NULL. Word 0 is the keyword. */
const char *statement_word(struct statement *statement, size_t position);
/* The last statement in @block with one of two spellings, which keepalived obeys; or NULL. */
struct statement *statement_find(struct statement *block, const char *keyword, const char *synonym);
/* Counts it and its block as read. */
void statement_skip(struct statement *statement);
void statement_note_unread(struct notes *notes, const struct statement *block);

#define for_each_statement(child, block)                                                    \
	for (struct statement **next_ = (block)->children, *child;                          \
	     next_ && next_ < (block)->children + (block)->child_count && (child = *next_); \
	     next_++)

#endif
