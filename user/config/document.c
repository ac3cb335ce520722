// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/names.h"
#include "config.h"
#include "document.h"

static int no_version(const struct source *source, const struct node *root)
{
	for (uint32_t i = 0; i < root->count; i += 2) {
		struct guess guess = { root->items[i]->text };

		guess_consider(&guess, "version");
		if (guess.name)
			return fail_at(source, root->items[i]->line, "the key %s is unknown here%s",
				       quoted(guess.word).s, guess_text(guess, "").s);
	}
	return fail_at(source, root->line, "the file has no version; start it with 'version: %d'",
		       CONFIG_VERSION);
}

int document_open(struct fields *fields, const struct source *source, const struct node *root)
{
	const struct node *node;
	uint64_t version;

	if (fields_open(fields, source, root, "'key: value' pairs, starting with 'version: 1'"))
		return -1;
	node = fields_take(fields, "version");
	if (!node)
		return no_version(source, root);
	if (expect(source, node, NODE_SCALAR, "the version"))
		return -1;
	if (parse_number(node->text, 1, CONFIG_VERSION, &version))
		return fail_at(
			source, node->line,
			"this pchlb cannot read version %s; write 'version: %d', or upgrade pchlb",
			quoted(node->text).s, CONFIG_VERSION);
	return 0;
}

/*
 * YAML takes a no-break space for a letter, so its error may be anywhere and about anything.
 * So it does with a comment of C. Adds the first of these to the failure, unless it is in a
 * comment or in quotes.
 */
static int blame_lookalike(const struct source *source)
{
	size_t line = 1;
	char until = 0;

	for (const char *at = source->text; *at; at++) {
		line += *at == '\n';
		if (*at == '\n' || *at == until)
			until = 0;
		else if (!until && strchr("#'\"", *at))
			until = *at == '#' ? '\n' : *at;
		else if (!until && !strncmp(at, "// ", 3))
			return fail("%s (line %zu has '//'; a comment starts with '#')", failure(),
				    line);
		else if (!until && lookalike_at(at))
			return fail("%s (line %zu has %s)", failure(), line, lookalike_at(at));
	}
	return -1;
}

int document_read(const struct source *source, const char *if_empty,
		  int (*read)(const struct source *, const struct node *, void *), void *data)
{
	struct tree tree __cleanup(tree_free) = {};

	if (tree_parse(&tree, source))
		return blame_lookalike(source);
	if (!tree.root)
		return fail("%s: the file is empty; %s", source->name.s, if_empty);
	return read(source, tree.root, data) ? blame_lookalike(source) : 0;
}
