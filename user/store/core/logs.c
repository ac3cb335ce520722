// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>
#include <errno.h>

#include "logs.h"

static int run_for_each_cpu(uint32_t program_id, uint64_t secret)
{
	int program __cleanup(close_fd) = bpf_prog_get_fd_by_id(program_id);
	uint32_t cpus = max(libbpf_num_possible_cpus(), 0);
	union {
		struct pchlb_log_request request;
		char bytes[64];
	} frame = { .bytes = {} };
	LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = &frame, .data_size_in = sizeof(frame));

	if (program < 0)
		return errno == ENOENT ? 1 : fail_system("cannot open the balancer's program");
	frame.request.secret = secret;
	for (; frame.request.cpu < cpus; frame.request.cpu++)
		if (bpf_prog_test_run_opts(program, &run))
			return fail_system("cannot have the balancer store its latest flows");
	return 0;
}

int logs_store(const struct balancer *balancer)
{
	uint32_t last = 0;
	int gone = 0;

	if (!balancer->state->hz || balancer->old.state)
		return 0;
	for_each(attachment, balancer->survey.items, balancer->survey.count) {
		if (attachment->role != ROLE_BALANCER || attachment->program == last)
			continue;
		last = attachment->program;
		gone |= run_for_each_cpu(last, balancer->state->secret);
		if (gone < 0)
			return -1;
	}
	return gone;
}
