// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <strings.h>

#include "agent_reply.h"
#include "base/memory.h"

#define SEPARATORS " \t,"
#define WEIGHT "weight:"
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

/* "75%", "weight:75%" or "weight:50". */
static bool apply_share(const char *word, struct backend_health *health)
{
	bool is_named = !strncasecmp(word, WEIGHT, strlen(WEIGHT));
	const char *number = word + (is_named ? strlen(WEIGHT) : 0);
	const char *unit = number + strspn(number, "0123456789");
	unsigned long value = strtoul(number, NULL, 10);
	bool is_percent = !strcmp(unit, "%");

	if (unit == number || !(is_percent || (is_named && !*unit)))
		return false;
	health->told_weight = is_percent ? 0 : min(value, (unsigned long)UINT8_MAX);
	health->withheld = health->told_weight ? 0 : 100 - min(value, 100UL);
	return true;
}

static bool apply_word(const char *word, struct backend_health *health)
{
	if (apply_share(word, health))
		return true;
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
