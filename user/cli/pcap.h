/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Writing the classic capture format, with times in nanoseconds. */
#ifndef PCHLB_CLI_PCAP_H
#define PCHLB_CLI_PCAP_H

#include "base/compiler.h"

/* "-" is standard output. Returns NULL on failure. */
FILE *pcap_open(const char *path, uint32_t snap_len);
int pcap_write(FILE *file, uint64_t time, const void *frame, uint32_t captured, uint32_t len);
void pcap_close(FILE **file);

#endif
