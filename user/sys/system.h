/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Small services of the operating system. */
#ifndef PCHLB_SYS_SYSTEM_H
#define PCHLB_SYS_SYSTEM_H

#include "base/error.h"
#include "base/memory.h"
#include "base/parse.h"

/* Like fail(), with errno's meaning after it, and the remedy for a lack of privilege. */
void set_system_failure(const char *format, ...) __printf(1, 2);
#define fail_system(...) (set_system_failure(__VA_ARGS__), -1)

struct text error_text(int error);

void close_fd(int *fd);

/* Fills in a struct bpf_prog_info or bpf_map_info. With an @fd of -1, it fails and keeps errno. */
int read_bpf_info(int fd, void *info, uint32_t size);
/* 0 if it cannot be read. */
uint32_t program_id_of(int fd);

/* Whether this process may find and change BPF programs. If not, the failure says so. */
bool is_privileged(void);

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

#endif
