/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* What the balancer's file and the agent's have in common. */
#ifndef PCHLB_CONFIG_DOCUMENT_H
#define PCHLB_CONFIG_DOCUMENT_H

#include "fields.h"

/* Parses the file, and gives its root to @read. @if_empty is the advice for an empty file. */
int document_read(const struct source *source, const char *if_empty,
		  int (*read)(const struct source *, const struct node *, void *), void *data);
/* Opens the top level, and takes and checks its version. */
int document_open(struct fields *fields, const struct source *source, const struct node *root);

#endif
