/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * The process that starts the scripts of checks. It is the user nobody, with no groups and no
 * capabilities. So the daemon needs no right to change users once this process has been made.
 */
#ifndef PCHLB_HEALTH_SCRIPT_RUNNER_H
#define PCHLB_HEALTH_SCRIPT_RUNNER_H

#include "model/check/check.h"

enum script_variable {
	VARIABLE_ADDRESS,
	VARIABLE_PORT,
	VARIABLE_SERVICE,
	SCRIPT_VARIABLES,
};

/* It comes with a socket, which gets the result. Closing that ends the script and its children. */
struct script_request {
	struct bytes command;
	struct text values[SCRIPT_VARIABLES];
};

struct script_result {
	int error; /* the errno for which it has not run, or 0 */
	int status; /* as from wait() */
	struct text line; /* the first of its output, or the program that has not run */
};

/* For a new process. It sends an errno or 0 on @fd, and then serves it until that is closed. */
_Noreturn void script_runner_serve(int fd);

#endif
