// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "base/error.h"
#include "base/text.h"
#include "ipvs_rule.h"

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
};

const char *rule_option_name(enum rule_option option)
{
	return spellings[option].full;
}

static const struct spelling *find_spelling(const char *word)
{
	for_each(spelling, spellings, ARRAY_SIZE(spellings))
		if (!strcmp(word, spelling->brief) || !strcmp(word, spelling->full))
			return spelling;
	return NULL;
}

int rule_parse(struct rule *rule, char *line)
{
	const char **values = rule->values;
	char *rest, *word;

	line[strcspn(line, "#")] = '\0';
	word = strtok_r(line, " \t", &rest);
	*rule = (struct rule){ .make_room_for_request = !word };
	if (word && !strcmp(word, "ipvsadm"))
		word = strtok_r(NULL, " \t", &rest);
	while (word) {
		const struct spelling *spelling = find_spelling(word);
		bool has_value;

		if (!spelling)
			return fail(
				"%s is not an option of a rule; give the output of 'ipvsadm-save -n'",
				quoted(word).s);
		word = strtok_r(NULL, " \t", &rest);
		has_value = spelling->takes != NO_VALUE && word && word[0] != '-';
		if (spelling->takes == VALUE && !has_value)
			return fail("%s has no value; see whether the file was cut short",
				    spelling->full);
		values[spelling - spellings] = has_value ? word : "";
		if (has_value)
			word = strtok_r(NULL, " \t", &rest);
	}
	if (rule->make_room_for_request)
		return 0;
	if (!values[RULE_ADD_SERVICE] == !values[RULE_ADD_SERVER])
		return fail("a rule needs either -A or -a");
	if (!values[RULE_TCP] && !values[RULE_UDP] && !values[RULE_SCTP] && !values[RULE_FWMARK])
		return fail("the rule names no service; add -t or -u");
	return 0;
}
