// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "command.h"
#include "config/read.h"
#include "daemon/daemon.h"

static int run(const struct args *args)
{
	if (!strcmp(args->words[0], "-"))
		return misuse("the daemon reads its file again on SIGHUP; give a path");
	return daemon_run(args->words[0], config_read);
}

const struct command run_command = {
	.name = "run",
	.synopsis = "FILE",
	.summary = "Apply a file, then check health, discover, keep routes and serve metrics",
	.details = "Forwarding never depends on it. SIGHUP applies the file again.",
	.examples = "pchlb run /etc/pchlb.yaml",
	.min_words = 1,
	.max_words = 1,
	.no_json = true,
	.run = run,
};
