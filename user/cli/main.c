// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>

#include "command.h"

/* In the order of the help. */
/* clang-format off */
#define COMMANDS(X) \
	X(status) X(attach) X(detach) X(upgrade) \
	X(service_add) X(service_set) X(service_del) X(service_compact) \
	X(backend_add) X(backend_set) X(backend_up) X(backend_down) X(backend_drain) X(backend_del) \
	X(which) X(stats) X(flows) X(apply) X(save) X(resolve) X(import) \
	X(run) X(withdraw) X(announce) X(top) X(trace) X(doctor) \
	X(agent_attach) X(agent_status) X(agent_detach)
/* clang-format on */

#define DECLARE(name) extern const struct command name##_command;
#define POINT_TO(name) &name##_command,

COMMANDS(DECLARE)

static const struct command *const commands[] = { COMMANDS(POINT_TO) NULL };

static const struct command *find_command(const char *name)
{
	for (const struct command *const *command = commands; *command; command++)
		if (!strcmp((*command)->name, name))
			return *command;
	return NULL;
}

static bool is_group(const char *word)
{
	struct text start = text("%s ", word);

	for (const struct command *const *command = commands; *command; command++)
		if (!strncmp((*command)->name, start.s, strlen(start.s)))
			return true;
	return false;
}

static bool is_help(const char *word)
{
	return !strcmp(word, "help") || !strcmp(word, "--help") || !strcmp(word, "-h");
}

static int run(const struct command *command, int argc, char **argv, bool help)
{
	struct args args __cleanup(args_free) = { command };

	if (!help && args_parse(&args, argc, argv))
		return misuse("%s; see 'pchlb %s --help'", failure(), command->name);
	if (!help && !args.help)
		return command->run(&args);
	help_command(command);
	return 0;
}

static int dispatch(int argc, char **argv, bool help)
{
	const struct command *command;

	if (argc && is_help(argv[0]))
		return dispatch(argc - 1, argv + 1, true);
	if (!argc && help) {
		help_overview(stdout, commands, "");
		return 0;
	}
	if (argc && (!strcmp(argv[0], "--version") || !strcmp(argv[0], "version"))) {
		puts("pchlb " VERSION);
		return 0;
	}
	if (!argc || argv[0][0] == '-' || strpbrk(argv[0], ":."))
		return run(&status_command, argc, argv, help);
	if (!is_group(argv[0])) {
		command = find_command(argv[0]);
		if (!command)
			return misuse("%s is not a command; 'pchlb help' lists them",
				      quoted(argv[0]).s);
		return run(command, argc - 1, argv + 1, help);
	}
	if (argc == 1 ? help : is_help(argv[1])) {
		help_overview(stdout, commands, argv[0]);
		return 0;
	}
	if (argc == 1) {
		help_overview(stderr, commands, argv[0]);
		return misuse("'pchlb %s' needs one of the commands above", argv[0]);
	}
	command = find_command(text("%s %s", argv[0], argv[1]).s);
	if (!command)
		return misuse("%s is not a %s command; 'pchlb help %s' lists them",
			      quoted(argv[1]).s, argv[0], argv[0]);
	return run(command, argc - 2, argv + 2, help);
}

int main(int argc, char **argv)
{
	int result = dispatch(argc - 1, argv + 1, false);

	if ((fflush(stdout) || ferror(stdout)) && !result)
		result = fail("cannot write the output: %s", strerror(errno));
	if (result)
		fprintf(stderr, "pchlb: %s\n", failure());
	return result < 0 ? EXIT_FAILURE : result;
}
