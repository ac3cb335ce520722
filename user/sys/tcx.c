// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "system.h"
#include "tcx.h"

/* Neither libbpf 1.1 nor the headers of Linux 6.1 know tcx. These follow linux/bpf.h. */
#define ATTACH_TCX_INGRESS 46
#define ATTACH_TCX_EGRESS 47

struct query {
	__u32 ifindex, attach_type, query_flags, attach_flags;
	__aligned_u64 program_ids;
	__u32 count, padding;
	__aligned_u64 program_flags, link_ids, link_flags, revision;
};

static int attach_type(enum hook hook)
{
	return hook == HOOK_TC_EGRESS ? ATTACH_TCX_EGRESS : ATTACH_TCX_INGRESS;
}

bool tcx_list(const struct link *link, enum hook hook, struct tcx_programs *programs)
{
	struct query query = {
		.ifindex = link->ifindex,
		.attach_type = attach_type(hook),
		.program_ids = (uintptr_t)programs->ids,
		.count = TCX_MAX_PROGRAMS,
		.link_ids = (uintptr_t)programs->links,
	};

	*programs = (struct tcx_programs){};
	if (syscall(SYS_bpf, BPF_PROG_QUERY, &query, sizeof(query)))
		return false;
	programs->count = query.count;
	return true;
}

int tcx_swap(const struct link *link, enum hook hook, int old_fd, int new_fd)
{
	LIBBPF_OPTS(bpf_prog_attach_opts, replace, .flags = BPF_F_REPLACE,
		    .replace_prog_fd = old_fd);
	int target = (int)link->ifindex, type = attach_type(hook);
	int error = new_fd < 0 ? bpf_prog_detach2(old_fd, target, type) :
				 bpf_prog_attach_opts(new_fd, target, type,
						      old_fd < 0 ? NULL : &replace);

	/* EEXIST means that the new program is there already. */
	if (error && error != -EEXIST)
		return fail_system("tcx refuses");
	return 0;
}
