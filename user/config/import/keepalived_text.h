/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What keepalived does to its lines before it parses them: comments, parameters and includes. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_TEXT_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_TEXT_H

#include "config/source.h"
#include "keepalived_tree.h"

struct keepalived_file {
	struct statement_tree tree;
	char **names; /* of the included files; the statements' places point to them */
	size_t name_count;
};

/* @path is as for config_import(). */
int keepalived_read(struct keepalived_file *file, struct notes *notes, const struct source *source,
		    const char *path);
void keepalived_file_free(struct keepalived_file *file);

#endif
