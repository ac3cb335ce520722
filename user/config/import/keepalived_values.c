// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "keepalived_values.h"

void note_bad_value(struct site *site, struct statement *statement)
{
	note_on(site, statement, "%s is ignored: %s", quoted(statement->words[0]).s, failure());
	statement_skip(statement);
}

struct statement *find_inherited(struct statement *block, const char *keyword, const char *synonym)
{
	struct statement *nearest = NULL;

	for (; block->parent; block = block->parent) {
		struct statement *found = statement_find(block, keyword, synonym);

		if (found && nearest)
			statement_skip(found);
		nearest = nearest ?: found;
	}
	return nearest;
}

const char *value_of(struct statement *statement, const char *otherwise)
{
	return statement ? statement_word(statement, 1) ?: otherwise : otherwise;
}

uint64_t number_of(struct site *site, struct statement *statement, uint64_t most,
		   uint64_t otherwise)
{
	uint64_t number;

	if (!statement)
		return otherwise;
	if (!parse_number(value_of(statement, ""), 0, most, &number))
		return number;
	note_bad_value(site, statement);
	return otherwise;
}

bool switch_of(struct site *site, struct statement *statement)
{
	int value = statement ? parse_bool(value_of(statement, "true")) : false;

	if (value < 0)
		note_bad_value(site, statement);
	return value > 0;
}

int port_of(struct statement *statement, size_t position, uint16_t *port)
{
	const char *word = statement_word(statement, position);

	*port = 0;
	return word && strcmp(word, "0") != 0 ? port_parse(word, port) : 0;
}

int endpoint_of(struct statement *statement, struct endpoint *endpoint)
{
	if (endpoint_parse(value_of(statement, ""), endpoint))
		return -1;
	return endpoint->port ? 0 : port_of(statement, 2, &endpoint->port);
}
