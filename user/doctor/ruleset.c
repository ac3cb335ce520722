// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "ruleset.h"

#define ELEMENTS "elements = {"

static const struct dialect {
	const char *list;
	const char *tool;
} dialects[] = {
	{ "iptables-save 2>/dev/null", "iptables" },
	{ "ip6tables-save 2>/dev/null", "ip6tables" },
	{ "nft -a -nn list ruleset 2>/dev/null", NULL },
};

bool has_word(const char *line, const char *word)
{
	for (const char *at = line; (at = strstr(at, word)); at++)
		if ((at == line || strchr(" \t{,", at[-1])) && strchr(" ,/}", at[strlen(word)]))
			return true;
	return false;
}

bool rule_translates(const struct nf_rule *rule)
{
	const char *line = rule->text;

	return strstr(line, "-j DNAT") || strstr(line, "-j REDIRECT") || has_word(line, "dnat") ||
	       has_word(line, "redirect") || strstr(line, "xt target \"DNAT\"");
}

/* Keeps @place up with the listing. False for a line that is no rule. */
static bool read_line(struct nf_rule *place, const char *line)
{
	char first[sizeof(struct text)], second[sizeof(struct text)];

	if (line[0] == '*') {
		place->table = text("%s", line + 1);
	} else if (sscanf(line, "-A %255s", first) == 1) {
		place->chain = text("%s", first);
		place->early = !strcmp(first, "PREROUTING");
		place->outgoing = !strcmp(first, "OUTPUT") || !strcmp(first, "POSTROUTING");
		return true;
	} else if (sscanf(line, "table %255s %255s", first, second) == 2) {
		place->table = text("%s %s", shell_word(first).s, shell_word(second).s);
	} else if (sscanf(line, "chain %255s", first) == 1) {
		place->chain = text("%s", first);
		place->early = place->outgoing = false;
		/* iptables names its chains in capitals. */
		place->foreign = first[0] >= 'A' && first[0] <= 'Z';
	} else if (sscanf(line, "set %255s", first) == 1 || sscanf(line, "map %255s", first) == 1) {
		place->chain = text("@%s", first);
		place->early = false;
	} else if (!strncmp(line, "type ", 5)) {
		place->early = strstr(line, "hook prerouting");
		place->outgoing = strstr(line, "hook output") || strstr(line, "hook postrouting");
	} else {
		return strstr(line, "# handle ");
	}
	return false;
}

static void add_rule(struct ruleset *ruleset, const struct nf_rule *place, const char *line)
{
	struct nf_rule *rule = append(ruleset->items, ruleset->count);

	*rule = *place;
	rule->text = must_have(strdup(line));
}

/* Returns whether the list goes on in the next line. */
static bool add_elements(struct ruleset *ruleset, const struct nf_rule *place, char *line)
{
	bool goes_on = !strchr(line, '}');

	for (char *element; (element = strsep(&line, ","));)
		if (*element)
			add_rule(ruleset, place, element);
	return goes_on;
}

static void read_listing(struct ruleset *ruleset, const struct dialect *dialect, FILE *listing)
{
	struct nf_rule place = { dialect->tool };
	char *buffer __free = NULL;
	bool in_elements = false;
	size_t size = 0;

	while (getline(&buffer, &size, listing) > 0) {
		char *line = buffer + strspn(buffer, "\t ");

		line[strcspn(line, "\n")] = '\0';
		if (in_elements || !strncmp(line, ELEMENTS, strlen(ELEMENTS)))
			in_elements = add_elements(ruleset, &place, line);
		else if (read_line(&place, line))
			add_rule(ruleset, &place, line);
	}
}

struct ruleset ruleset_read(void)
{
	struct ruleset ruleset = {};

	for_each(dialect, dialects, ARRAY_SIZE(dialects)) {
		FILE *listing = popen(dialect->list, "re"); /* NOLINT(cert-env33-c): a constant */

		if (listing) {
			read_listing(&ruleset, dialect, listing);
			pclose(listing);
		}
	}
	return ruleset;
}

void ruleset_free(struct ruleset *ruleset)
{
	for_each(rule, ruleset->items, ruleset->count)
		free(rule->text);
	free(ruleset->items);
}
