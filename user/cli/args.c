// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/* Not getopt_long(), whose abbreviations would become promises that a new flag breaks. */
#include "base/names.h"
#include "command.h"

static struct text names_metavar(const char *const *names)
{
	struct text result = text("%s", *names++);

	for (; *names; names++)
		result = text("%s|%s", result.s, *names);
	return result;
}

void for_each_flag(const struct command *command, void (*visit)(const struct flag *, void *),
		   void *data)
{
	static const struct flag dry_run = { "dry-run", NULL, "print the change, and make none" };
	static const struct flag json = { "json", NULL, "print JSON" };
	static const struct flag help = { "help", NULL, "print this help" };

	for (const struct flag *flag = command->flags; flag && flag->name; flag++)
		visit(flag, data);
	for (const struct setting *setting = command->settings; setting && setting->name;
	     setting++) {
		struct text names = setting->names ? names_metavar(setting->names) : text("%s", "");

		visit(&(struct flag){ setting->name, setting->names ? names.s : setting->metavar,
				      setting->help },
		      data);
	}
	if (command->changes)
		visit(&dry_run, data);
	if (!command->no_json)
		visit(&json, data);
	visit(&help, data);
}

struct lookup {
	const char *word;
	size_t len;
	const char *name; /* NULL until found */
	struct text metavar;
	bool list;
};

static void match_flag(const struct flag *flag, void *data)
{
	struct lookup *lookup = data;

	if (strlen(flag->name) == lookup->len && !strncmp(flag->name, lookup->word, lookup->len)) {
		lookup->name = flag->name;
		lookup->metavar = text("%s", flag->metavar ?: "");
		lookup->list = flag->list;
	}
}

static void consider_flag(const struct flag *flag, void *guess)
{
	guess_consider(guess, flag->name);
}

static int unknown_flag(const struct command *command, const char *word)
{
	const char *start = word + strspn(word, "-");
	struct text name = text("%.*s", (int)strcspn(start, "="), start);
	struct guess guess = { name.s };

	for_each_flag(command, consider_flag, &guess);
	return fail("%s is not an option of 'pchlb %s'%s", quoted(word).s, command->name,
		    guess_text(guess, "--").s);
}

static bool is_flag(const char *word)
{
	return word[0] == '-' && word[1];
}

/* Returns how many words it took, or -1. */
static int parse_flag(struct args *args, int argc, char **argv)
{
	const char *word = strcmp(argv[0], "-h") ? argv[0] : "--help";
	const char *equals = strchrnul(word, '=');
	struct lookup flag = { word + 2, equals - word - 2 };
	int taken = 1;

	if (word[1] == '-')
		for_each_flag(args->command, match_flag, &flag);
	if (!flag.name)
		return unknown_flag(args->command, word);
	if (!flag.list && args_flag(args, flag.name))
		return fail("--%s is given twice; give it once", flag.name);
	if (*equals || !flag.metavar.s[0]) {
		*append(args->flags, args->flag_count) =
			(struct given){ flag.name, *equals ? equals + 1 : "true" };
		return taken;
	}
	if (argc < 2 || !strncmp(argv[1], "--", 2))
		return fail("--%s needs a value: %s", flag.name, flag.metavar.s);
	do {
		*append(args->flags, args->flag_count) = (struct given){ flag.name, argv[taken++] };
	} while (flag.list && taken < argc && !is_flag(argv[taken]));
	return taken;
}

int args_switch(const struct args *args, const char *name, bool *on)
{
	int value = parse_bool(args_flag(args, name) ?: "false");

	*on = value > 0;
	return value < 0 ? fail_in("--%s", name) : 0;
}

int args_parse(struct args *args, int argc, char **argv)
{
	const struct command *command = args->command;
	bool words_only = false;

	for (int i = 0, taken; i < argc; i += taken) {
		taken = 1;
		if (words_only || !is_flag(argv[i]))
			*append(args->words, args->count) = argv[i];
		else if (!strcmp(argv[i], "--"))
			words_only = true;
		else
			taken = parse_flag(args, argc - i, argv + i);
		if (taken < 0)
			return EXIT_USAGE;
	}
	if (args_switch(args, "json", &args->json) ||
	    args_switch(args, "dry-run", &args->dry_run) || args_switch(args, "help", &args->help))
		return EXIT_USAGE;
	if (args->count < command->min_words && !args->help)
		return misuse("too few arguments; the form is 'pchlb %s %s'", command->name,
			      command->synopsis);
	if (args->count > command->max_words && !args->help)
		return misuse("%s is one argument too many; the form is 'pchlb %s%s%s'",
			      quoted(args->words[command->max_words]).s, command->name,
			      command->synopsis ? " " : "", command->synopsis ?: "");
	return 0;
}

void args_free(struct args *args)
{
	free(args->words);
	free(args->flags);
}

const char *args_flag(const struct args *args, const char *name)
{
	for_each(flag, args->flags, args->flag_count)
		if (!strcmp(flag->name, name))
			return flag->value;
	return NULL;
}

int args_settings(const struct args *args, void *options)
{
	for_each(flag, args->flags, args->flag_count) {
		const struct setting *setting = setting_find(args->command->settings, flag->name);

		if (setting && setting_parse(setting, flag->value, options))
			return misuse("--%s", failure());
	}
	return 0;
}
