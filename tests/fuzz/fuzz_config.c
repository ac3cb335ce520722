// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "config/agent_file.h"
#include "config/read.h"
#include "fuzz.h"

static void check_agent_reader(const uint8_t *data, size_t size)
{
	struct agent_config config __cleanup(agent_config_free) = {};
	struct source source __cleanup(source_free) = {};

	source_set(&source, "input", data, size);
	if (agent_config_parse(&config, &source))
		check_failure();
	else
		assert(config.interfaces.count && config.vip_count);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	check_reader(config_parse, data, size);
	check_agent_reader(data, size);
	return 0;
}
