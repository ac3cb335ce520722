// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/memory.h"
#include "base/text.h"
#include "keepalived_tree.h"

#define MAX_NESTING 32
#define MAX_STATEMENTS 4000000

bool statement_is(const struct statement *statement, const char *keyword)
{
	return statement->word_count && !strcmp(statement->words[0], keyword);
}

/* The length of the word at @at. Braces end it, except those of a ${PARAMETER} with no value. */
static size_t word_len(const char *at)
{
	size_t len = strcspn(at, " \"{}");

	while (len && at[len - 1] == '$' && at[len] == '{' && strchr(at + len, '}')) {
		len += strcspn(at + len, "}") + 1;
		len += strcspn(at + len, " \"{}");
	}
	return len;
}

static char *take_word(const char **at)
{
	bool in_quotes = **at == '"';
	const char *start = *at + in_quotes;
	size_t len = in_quotes ? strcspn(start, "\"") : word_len(start);

	*at = start + len + (in_quotes && start[len]);
	return must_have(strndup(start, len));
}

char *take_shell_word(const char **at, const char *ends)
{
	char *word = allocate(strlen(*at) + 1, 1), *end = word, quote = 0;

	for (; **at && (quote || !strchr(ends, **at)); ++*at) {
		if (**at == '\\' && (*at)[1]) {
			*end++ = *(*at)++;
		} else if (quote ? **at == quote : **at == '"' || **at == '\'') {
			quote = (char)(quote ? 0 : **at);
			continue;
		}
		*end++ = **at;
	}
	return word;
}

static void close_blocks_within(struct statement_tree *tree, const struct statement *outer)
{
	for (; tree->open != outer; tree->open = tree->open->parent)
		notes_add(tree->notes, tree->open->place,
			  "the block %s has no closing brace; see whether the file was cut short",
			  quoted(tree->open->words[0]).s);
}

/* These keywords have only one place, so a missing brace need not hide what follows it. */
static void find_place(struct statement_tree *tree, const char *keyword)
{
	if (!strcmp(keyword, "virtual_server") || !strcmp(keyword, "virtual_server_group"))
		close_blocks_within(tree, &tree->root);
	if (strcmp(keyword, "real_server") != 0)
		return;
	for (struct statement *block = tree->open; block; block = block->parent)
		if (statement_is(block, "virtual_server"))
			close_blocks_within(tree, block);
}

static struct statement *begin_statement(struct statement_tree *tree, struct place place,
					 char *keyword)
{
	struct statement *statement = allocate(1, sizeof(*statement));

	find_place(tree, keyword);
	*statement = (struct statement){ place, .parent = tree->open };
	*append(statement->words, statement->word_count) = keyword;
	*append(tree->open->children, tree->open->child_count) = statement;
	for (struct statement *each = statement; each; each = each->parent)
		each->size++;
	return statement;
}

/* The brace belongs to the last statement, which may be on an earlier line. */
static int open_block(struct statement_tree *tree, struct place place)
{
	struct statement *open = tree->open;
	struct statement *last = open->child_count ? open->children[open->child_count - 1] : NULL;
	int depth = 0;

	for (const struct statement *block = open; block->parent; block = block->parent)
		depth++;
	if (depth == MAX_NESTING)
		return fail_at_place(place, "the nesting passes the limit of %d levels",
				     MAX_NESTING);
	if (!last || last->has_block)
		last = begin_statement(tree, place, must_have(strdup("{")));
	last->has_block = true;
	tree->open = last;
	return 0;
}

int statements_add_line(struct statement_tree *tree, struct place place, const char *line)
{
	struct statement *current = NULL;

	while (*(line += strspn(line, " "))) {
		if (tree->root.size > MAX_STATEMENTS)
			return fail_at_place(place, "the file passes the limit of %d statements",
					     MAX_STATEMENTS);
		if (*line != '{' && *line != '}') {
			if (current)
				*append(current->words, current->word_count) =
					statement_is(current, "regex") ?
						take_shell_word(&line, " }") :
						take_word(&line);
			else
				current = begin_statement(tree, place, take_word(&line));
			continue;
		}
		if (*line == '{' && open_block(tree, place))
			return -1;
		if (*line == '}' && !tree->open->parent)
			notes_add(tree->notes, place, "this brace closes no block");
		else if (*line == '}')
			tree->open = tree->open->parent;
		current = NULL;
		line++;
	}
	return 0;
}

void statements_end(struct statement_tree *tree)
{
	close_blocks_within(tree, &tree->root);
}

void statement_free(struct statement *statement)
{
	for_each_statement(child, statement) {
		statement_free(child);
		free(child);
	}
	for_each(word, statement->words, statement->word_count)
		free(*word);
	free(statement->words);
	free(statement->children);
}

const char *statement_word(struct statement *statement, size_t position)
{
	if (position >= statement->word_count)
		return NULL;
	statement->words_read = max(statement->words_read, position + 1);
	return statement->words[position];
}

struct statement *statement_find(struct statement *block, const char *keyword, const char *synonym)
{
	struct statement *found = NULL;

	for_each_statement(child, block)
		if (statement_is(child, keyword) || (synonym && statement_is(child, synonym)))
			found = child;
	if (found)
		statement_word(found, 0);
	return found;
}

void statement_skip(struct statement *statement)
{
	statement->words_read = statement->word_count;
	for_each_statement(child, statement)
		statement_skip(child);
}

/* It names keywords and not their values, which may be passwords. */
void statement_note_unread(struct notes *notes, const struct statement *block)
{
	for_each_statement(child, block) {
		if (!child->words_read) {
			notes_add(notes, child->place,
				  "%s has no equivalent here, so it is ignored",
				  quoted(child->words[0]).s);
			continue;
		}
		if (child->words_read < child->word_count)
			notes_add(notes, child->place, "the line of %s is ignored from %s on",
				  quoted(child->words[0]).s,
				  quoted(child->words[child->words_read]).s);
		statement_note_unread(notes, child);
	}
}
