/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The host's netfilter rules, as their tools print them. */
#ifndef PCHLB_DOCTOR_RULESET_H
#define PCHLB_DOCTOR_RULESET_H

#include "model/address/address.h"

/* An element of one of nft's sets or maps counts as a rule too. Its chain is "@" and the set. */
struct nf_rule {
	const char *tool; /* iptables or ip6tables; NULL for nft */
	struct text table, chain;
	bool early; /* its chain runs before routing */
	bool outgoing; /* its chain sees only what leaves */
	bool foreign; /* nft shows it, but it belongs to iptables */
	char *text;
};

struct ruleset {
	struct nf_rule *items;
	size_t count;
};

/* A tool that is missing has no rules. */
struct ruleset ruleset_read(void);
void ruleset_free(struct ruleset *ruleset);

bool has_word(const char *line, const char *word);
/* Whether it gives packets another destination. */
bool rule_translates(const struct nf_rule *rule);

static inline bool rule_is_element(const struct nf_rule *rule)
{
	return rule->chain.s[0] == '@';
}

#endif
