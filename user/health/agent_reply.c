// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <strings.h>

#include "agent_reply.h"
#include "base/memory.h"

#define SEPARATORS " \t,"
#define HEALTH(field) offsetof(struct backend_health, field)

static const struct keyword {
	const char *word;
	size_t offset;
	uint8_t value;
} keywords[] = {
	{ "up", HEALTH(failing), false },      { "down", HEALTH(failing), true },
	{ "fail", HEALTH(failing), true },     { "failed", HEALTH(failing), true },
	{ "stopped", HEALTH(failing), true },  { "ready", HEALTH(wish), WISH_READY },
	{ "drain", HEALTH(wish), WISH_DRAIN }, { "maint", HEALTH(wish), WISH_MAINT },
};

static bool apply_word(const char *word, struct backend_health *health)
{
	size_t digits = strspn(word, "0123456789");

	if (digits && !strcmp(word + digits, "%")) {
		unsigned long percent = strtoul(word, NULL, 10);

		health->withheld = 100 - min(percent, 100UL);
		return true;
	}
	for_each(keyword, keywords, ARRAY_SIZE(keywords))
		if (!strcasecmp(word, keyword->word)) {
			((uint8_t *)health)[keyword->offset] = keyword->value;
			return true;
		}
	return false;
}

bool agent_reply_apply(const char *line, struct backend_health *health)
{
	char *words __free = must_have(strndup(line, strcspn(line, "#")));
	bool understood = false;

	for (char *rest = words; rest;)
		understood |= apply_word(strsep(&rest, SEPARATORS), health);
	return understood;
}
