/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The values of keepalived's statements. A bad value gets a note, and then counts as absent. */
#ifndef PCHLB_CONFIG_IMPORT_KEEPALIVED_VALUES_H
#define PCHLB_CONFIG_IMPORT_KEEPALIVED_VALUES_H

#include "keepalived_tree.h"
#include "site.h"

#define note_on(site, statement, ...) notes_add(&(site)->notes, (statement)->place, __VA_ARGS__)

/* Notes that @statement is ignored because of the last failure. */
void note_bad_value(struct site *site, struct statement *statement);
/* A check takes a setting from its real server, and that from its virtual server. */
struct statement *find_inherited(struct statement *block, const char *keyword, const char *synonym);

/* In these, @statement may be NULL. */
const char *value_of(struct statement *statement, const char *otherwise);
uint64_t number_of(struct site *site, struct statement *statement, uint64_t most,
		   uint64_t otherwise);
/* A keyword with no value is true. */
bool switch_of(struct site *site, struct statement *statement);

/* The port in word @position, or 0 if there is none. */
int port_of(struct statement *statement, size_t position, uint16_t *port);
/* "keyword ADDRESS [PORT]". */
int endpoint_of(struct statement *statement, struct endpoint *endpoint);

#endif
