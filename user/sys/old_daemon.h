/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The daemon of release 0.1, which shows itself only by a socket name that any user can take. */
#ifndef PCHLB_SYS_OLD_DAEMON_H
#define PCHLB_SYS_OLD_DAEMON_H

#include <stdbool.h>

/* Whether a privileged user has the name in this network namespace. It is true if in doubt. */
bool old_daemon_runs(void);

#endif
