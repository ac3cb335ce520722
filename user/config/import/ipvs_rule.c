// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/error.h"
#include "base/text.h"
#include "ipvs_rule.h"

#define SEPARATORS " \"'"

static const struct spelling {
	const char *brief, *full;
	enum {
		NO_VALUE,
		VALUE,
		OPTIONAL_VALUE
	} takes;
} spellings[RULE_OPTIONS] = {
	[RULE_ADD_SERVICE] = { "-A", "--add-service" },
	[RULE_ADD_SERVER] = { "-a", "--add-server" },
	[RULE_CLEAR] = { "-C", "--clear" },
	[RULE_SET] = { "", "--set" },
	[RULE_LIST] = { "-L", "--list" },
	[RULE_NUMERIC] = { "-n", "--numeric" },
	[RULE_TCP] = { "-t", "--tcp-service", VALUE },
	[RULE_UDP] = { "-u", "--udp-service", VALUE },
	[RULE_SCTP] = { "", "--sctp-service", VALUE },
	[RULE_FWMARK] = { "-f", "--fwmark-service", VALUE },
	[RULE_IPV6] = { "-6", "--ipv6" },
	[RULE_SCHEDULER] = { "-s", "--scheduler", VALUE },
	[RULE_FLAGS] = { "-b", "--sched-flags", VALUE },
	[RULE_PERSISTENT] = { "-p", "--persistent", OPTIONAL_VALUE },
	[RULE_SERVER] = { "-r", "--real-server", VALUE },
	[RULE_GATEWAY] = { "-g", "--gatewaying" },
	[RULE_TUNNEL] = { "-i", "--ipip" },
	[RULE_MASQUERADE] = { "-m", "--masquerading" },
	[RULE_FULLNAT] = { "", "--fullnat" },
	[RULE_WEIGHT] = { "-w", "--weight", VALUE },
	[RULE_TUN_TYPE] = { "", "--tun-type", VALUE },
	[RULE_TUN_PORT] = { "", "--tun-port", VALUE },
	[RULE_TUN_NOCSUM] = { "", "--tun-nocsum" },
	[RULE_NETMASK] = { "-M", "--netmask", VALUE },
	[RULE_ONE_PACKET] = { "-o", "--ops" },
	[RULE_ENGINE] = { "", "--pe", VALUE },
	[RULE_UPPER] = { "-x", "--u-threshold", VALUE },
	[RULE_LOWER] = { "-y", "--l-threshold", VALUE },
	[RULE_TUN_CSUM] = { "", "--tun-csum" },
	[RULE_TUN_REMCSUM] = { "", "--tun-remcsum" },
	[RULE_START_DAEMON] = { "", "--start-daemon", VALUE },
	[RULE_MCAST_INTERFACE] = { "", "--mcast-interface", VALUE },
	[RULE_SYNC_ID] = { "", "--syncid", VALUE },
};

const char *rule_option_name(enum rule_option option)
{
	return spellings[option].full;
}

/* The words of a line, which may be in a shell's quotes. */
struct words {
	char *next, *rest;
};

static char *take_word(struct words *words)
{
	char *word = words->next;

	words->next = strtok_r(NULL, SEPARATORS, &words->rest);
	return word;
}

static char *take_value(struct words *words)
{
	return words->next && words->next[0] != '-' ? take_word(words) : NULL;
}

static const struct spelling *find_spelling(const char *word)
{
	for_each(spelling, spellings, ARRAY_SIZE(spellings))
		if (!strcmp(word, spelling->brief) || !strcmp(word, spelling->full))
			return spelling;
	set_failure("%s is not an option of a rule; give the output of 'ipvsadm-save -n'",
		    quoted(word).s);
	return NULL;
}

/* @value is what was joined to the option, or NULL. */
static int set_option(struct rule *rule, const struct spelling *spelling, const char *value,
		      struct words *words)
{
	size_t option = spelling - spellings;

	if (spelling->takes == NO_VALUE && value)
		return fail("%s takes no value; remove %s", spelling->full, quoted(value).s);
	if (spelling->takes != NO_VALUE && !value)
		value = take_value(words);
	if (spelling->takes == VALUE && !(value && *value))
		return fail("%s has no value; see whether the file was cut short", spelling->full);
	if (rule->values[option] && *rule->values[option])
		rule->overridden[option] = rule->values[option];
	rule->values[option] = value ?: "";
	for (int i = 0; option == RULE_SET && i < RULE_TIMEOUTS; i++) {
		rule->timeouts[i] = take_value(words);
		if (!rule->timeouts[i])
			return fail("--set needs three timeouts: tcp, tcpfin and udp");
	}
	return 0;
}

/* Reads "--weight=2", "-w2" and "-At" as getopt does. */
static int parse_word(struct rule *rule, struct words *words)
{
	char *word = take_word(words);
	const struct spelling *spelling;

	if (word[0] != '-' || word[1] == '-' || !word[1]) {
		const char *name = word[0] == '-' ? strsep(&word, "=") : word;

		spelling = find_spelling(name);
		return spelling ? set_option(rule, spelling, word, words) : -1;
	}
	for (word++; *word; word++) {
		spelling = find_spelling(text("-%c", *word).s);
		if (!spelling)
			return -1;
		if (spelling->takes != NO_VALUE)
			return set_option(rule, spelling, word[1] ? word + 1 : NULL, words);
		if (set_option(rule, spelling, NULL, words))
			return -1;
	}
	return 0;
}

static void skip_program(struct words *words, const char *name)
{
	if (words->next && !strcmp(basename(words->next), name))
		take_word(words);
}

int rule_parse(struct rule *rule, char *line)
{
	const char **values = rule->values;
	struct words words;

	*rule = (struct rule){};
	line[strcspn(line, "#")] = '\0';
	words.next = strtok_r(line, SEPARATORS, &words.rest);
	if (!words.next)
		return 0;
	skip_program(&words, "sudo");
	skip_program(&words, "ipvsadm");
	while (words.next)
		if (parse_word(rule, &words))
			return -1;
	if (!values[RULE_ADD_SERVICE] && !values[RULE_ADD_SERVER] &&
	    (values[RULE_CLEAR] || values[RULE_SET] || values[RULE_LIST] ||
	     values[RULE_START_DAEMON]))
		return 0;
	if (!values[RULE_ADD_SERVICE] == !values[RULE_ADD_SERVER])
		return fail("a rule needs either -A or -a");
	if (!values[RULE_TCP] && !values[RULE_UDP] && !values[RULE_SCTP] && !values[RULE_FWMARK])
		return fail("the rule names no service; add -t or -u");
	return 0;
}
