/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* BPF filters on the clsact qdisc. libbpf 1.1 cannot list them, nor keep a filter's protocol. */
#ifndef PCHLB_SYS_TC_H
#define PCHLB_SYS_TC_H

#include "attachment.h"
#include "netlink.h"

/* Calls @found for every BPF filter, with all but the role filled in. */
int tc_list(const struct links *links, void (*found)(struct attachment filter, void *data),
	    void *data);
/* Calls @on_filter with the kernel's message for each filter of any kind. */
int tc_dump_filters(const struct link *link, enum hook hook, reply_fn on_filter, void *data);
/* The ingress qdisc takes clsact's place, and puts a filter that is meant for egress at ingress. */
bool tc_has_old_qdisc(const struct link *link);
int tc_add(const struct link *link, enum hook hook, const char *name, int program_fd);
int tc_replace(const struct attachment *filter, const char *name, int program_fd);
int tc_delete(const struct attachment *filter);

#endif
