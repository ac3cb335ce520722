/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Small services of the operating system. */
#ifndef PCHLB_SYS_SYSTEM_H
#define PCHLB_SYS_SYSTEM_H

#include "base/util.h"

#define NS_PER_MS 1000000ULL

/* Like fail(), with errno's meaning after it, and the remedy for a lack of privilege. */
void set_system_failure(const char *format, ...) __printf(1, 2);
#define fail_system(...) (set_system_failure(__VA_ARGS__), -1)

struct text error_text(int error);

void close_fd(int *fd);

/* Whether this process may find and change BPF programs. If not, the failure says so. */
bool is_privileged(void);

/*
 * Takes this network namespace's lock, and returns the descriptor that holds it. The lock is on
 * the namespace itself, so it needs no file system in common and dies with its holder.
 */
int lock_namespace(bool exclusive);

/* Returns once every packet that was in a BPF program has left it. */
int wait_for_packets(void);

/* CLOCK_MONOTONIC. */
uint64_t now_ns(void);

static inline uint64_t now_ms(void)
{
	return now_ns() / NS_PER_MS;
}

/* From now on, SIGINT and SIGTERM only interrupt waits and make was_interrupted() true. */
void catch_interrupts(void);
bool was_interrupted(void);

/* @name is a path under /proc/sys/net. Reading gives -1 if there is none. */
long sysctl_read(const char *name);
void sysctl_read_pair(const char *name, long *first, long *second);
int sysctl_write(const char *name, long value);

#endif
