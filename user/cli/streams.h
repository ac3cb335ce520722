/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Making sure that a command whose output is not whole fails. */
#ifndef PCHLB_CLI_STREAMS_H
#define PCHLB_CLI_STREAMS_H

/* Comes before anything else. */
void streams_begin(void);
/* Fails if any write to standard output has failed so far. */
int streams_flush(void);
/* The same for warnings too, and closes standard output. */
int streams_end(void);

#endif
