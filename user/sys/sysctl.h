/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* The sysctls of this network namespace. */
#ifndef PCHLB_SYS_SYSCTL_H
#define PCHLB_SYS_SYSCTL_H

/* @name is a path under /proc/sys/net. Reading gives -1 if there is none. */
long sysctl_read(const char *name);
void sysctl_read_pair(const char *name, long *first, long *second);
int sysctl_write(const char *name, long value);

#endif
