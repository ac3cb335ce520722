// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"

#define FLAG_COLUMN 26

void help_overview(FILE *out, const struct command *const *commands, const char *group)
{
	fprintf(out, "Usage: pchlb %s%sCOMMAND [ARGUMENTS] [OPTIONS]\n\n", group,
		*group ? " " : "");
	for (const struct command *const *command = commands; *command; command++)
		if (!strncmp((*command)->name, group, strlen(group)))
			fprintf(out, "  %-17s%s\n", (*command)->name, (*command)->summary);
	fputs(*group ? "\n'pchlb status' lists the services and their backends.\n" :
		       "\n'pchlb --version' prints the release.\n",
	      out);
	fputs("A SERVICE is written like 198.18.0.1:80/tcp, [2001:db8::1]:443/udp,\n"
	      "198.18.0.1:8000-8100 or 198.18.0.1:any/udp. 'pchlb COMMAND --help' says more.\n",
	      out);
	if (!*group)
		fputs("\nExamples:\n"
		      "  pchlb attach eth0\n"
		      "  pchlb service add 198.18.0.1:80 --mode ipip\n"
		      "  pchlb backend add 198.18.0.1:80 10.0.0.11 10.0.0.12\n"
		      "  pchlb\n",
		      out);
}

static void print_flag(const struct flag *flag)
{
	struct text metavar = flag_metavar(flag);
	int width = printf("  --%s%s%s%s", flag->name, metavar.s[0] ? " " : "", metavar.s,
			   flag->list ? "..." : "");

	if (width >= FLAG_COLUMN - 1) {
		putchar('\n');
		width = 0;
	}
	printf("%*s%s\n", FLAG_COLUMN - width, "", flag->help);
}

void help_command(const struct command *command)
{
	size_t count;
	struct flag *flags __free = command_flags(command, &count);

	printf("Usage: pchlb %s%s%s [OPTIONS]\n\n%s.\n", command->name,
	       command->synopsis ? " " : "", command->synopsis ?: "", command->summary);
	if (command->details)
		printf("%s\n", command->details);
	puts("\nOptions:");
	for_each(flag, flags, count)
		print_flag(flag);
	puts("\nExamples:");
	for (const char *line = command->examples; *line;) {
		size_t len = strcspn(line, "\n");

		printf("  %.*s\n", (int)len, line);
		line += len + (line[len] == '\n');
	}
}
