// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "config/import/import.h"
#include "fuzz.h"

/* With no path, an input cannot include this machine's files. */
static int import_alone(struct config *config, const struct source *source)
{
	return config_import(config, source, NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	check_reader(import_alone, data, size);
	return 0;
}
