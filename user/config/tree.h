/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A YAML document as a tree, within limits that libyaml's own loader does not have. */
#ifndef PCHLB_CONFIG_TREE_H
#define PCHLB_CONFIG_TREE_H

#include "source.h"

#define MAX_DEPTH 32
#define MAX_VALUES 16000000 /* with aliases expanded */
#define MAX_SCALAR 4096

enum node_type {
	NODE_NULL,
	NODE_SCALAR,
	NODE_LIST,
	NODE_MAPPING, /* its items are key, value, key, value; keys are scalars */
};

struct node {
	struct node *older; /* links all nodes, since aliases share them */
	struct node **items;
	uint32_t count;
	uint32_t values; /* in and under it */
	uint32_t line;
	uint8_t type;
	uint8_t height;
	bool binary; /* it has the tag !!binary, so its text is base64 */
	char text[];
};

struct tree {
	struct node *root; /* NULL if the file has no document */
	struct node *newest;
};

int tree_parse(struct tree *tree, const struct source *source);
void tree_free(struct tree *tree);

/* Fails, with the remedy, if the line has an IPv6 address in brackets but not in quotes. */
int check_brackets(const struct source *source, size_t line);

#endif
