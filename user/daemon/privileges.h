/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Giving up what the daemon does not need. docs/security.md says what stays. */
#ifndef PCHLB_DAEMON_PRIVILEGES_H
#define PCHLB_DAEMON_PRIVILEGES_H

int drop_privileges(void);

#endif
