// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "control/prepare.h"
#include "translated.h"

/* The kernel's own limit for nft. */
#define MAX_JUMPS 16

struct walk {
	const struct ruleset *ruleset;
	const struct prefix *vips;
	bool are_local;
	bool are_named; /* by a rule on the way here */
	int jumps;
};

static bool follow_rule(struct walk walk, const struct nf_rule *rule);

static bool share_table(const struct nf_rule *a, const struct nf_rule *b)
{
	return a->tool == b->tool && !strcmp(a->table.s, b->table.s);
}

/* It stops at the translation's target, or at a comment. */
static bool names_vips(const char *at, const struct prefix *vips)
{
	for (size_t len; *(at += strspn(at, " {},")); at += len) {
		struct prefix prefix;
		struct text word;

		len = strcspn(at, " {},");
		word = text("%.*s", (int)len, at);
		if (!strcmp(word.s, "to") || !strcmp(word.s, "-j") || strstr(word.s, "comment"))
			break;
		if (!prefix_parse(word.s, &prefix) &&
		    pchlb_addr_is_v4(&prefix.addr) == pchlb_addr_is_v4(&vips->addr) &&
		    (prefix_has(&prefix, &vips->addr) || prefix_has(vips, &prefix.addr)))
			return true;
	}
	return false;
}

static bool follow_chain(struct walk walk, const struct nf_rule *from, const char *name)
{
	struct text chain = text("%.*s", (int)strcspn(name, " ,}"), name);

	if (++walk.jumps > MAX_JUMPS)
		return false;
	for_each(rule, walk.ruleset->items, walk.ruleset->count)
		if (!strcmp(rule->chain.s, chain.s) && share_table(rule, from) &&
		    follow_rule(walk, rule))
			return true;
	return false;
}

/* For a rule that matches. */
static bool follow_verdict(struct walk walk, const struct nf_rule *rule)
{
	static const char *const jumps[] = { "-j ", "-g ", "jump ", "goto " };

	if (rule_translates(rule))
		return walk.are_named;
	for_each(jump, jumps, ARRAY_SIZE(jumps))
		for (const char *at = rule->text; (at = strstr(at, *jump)); at++)
			if (follow_chain(walk, rule, at + strlen(*jump)))
				return true;
	return false;
}

/* For a rule that looks the destination up in a set, or in a map whose elements have verdicts. */
static bool follow_sets(struct walk walk, const struct nf_rule *rule, const char *destination)
{
	for_each(element, walk.ruleset->items, strchr(destination, '@') ? walk.ruleset->count : 0)
		if (rule_is_element(element) && share_table(element, rule) &&
		    has_word(destination, element->chain.s) &&
		    names_vips(element->text, walk.vips) &&
		    (follow_verdict(walk, element) || follow_verdict(walk, rule)))
			return true;
	return false;
}

static bool follow_rule(struct walk walk, const struct nf_rule *rule)
{
	const char *line = rule->text, *fib = strstr(line, "fib daddr type ");
	const char *destination = strstr(line, " -d ")		    ?:
					  strstr(line, "ip daddr ") ?:
								      strstr(line, "ip6 daddr ");

	/* Docker's rules are for the host's own addresses. */
	if (!walk.are_local && (fib || strstr(line, "addrtype --dst-type LOCAL")))
		return false;
	if (!destination)
		return follow_verdict(walk, rule);
	if (strstr(line, "! -d ") || strstr(destination, "daddr != "))
		return !names_vips(destination, walk.vips) && follow_verdict(walk, rule);
	walk.are_named = true;
	return names_vips(destination, walk.vips) ? follow_verdict(walk, rule) :
						    follow_sets(walk, rule, destination);
}

bool vips_are_translated(const struct ruleset *ruleset, const struct prefix *vips)
{
	struct walk walk = { ruleset, vips, vips_are_local(vips) };

	for_each(rule, ruleset->items, ruleset->count)
		if (rule->early && follow_rule(walk, rule))
			return true;
	return false;
}
