// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <bpf/bpf.h>

#include "swap.h"

struct swap {
	struct attachment attachment;
	int old_fd, new_fd;
};

static int swap_all(const struct swap *swaps, size_t count)
{
	for (size_t done = 0; done < count; done++) {
		struct text cause;

		if (!hook_replace(&swaps[done].attachment, swaps[done].new_fd))
			continue;
		cause = text("%s", failure());
		for_each(swap, swaps, done) {
			struct attachment swapped = swap->attachment;

			swapped.program = program_id_of(swap->new_fd);
			if (hook_replace(&swapped, swap->old_fd))
				warn("%s", failure());
		}
		return fail("%s", cause.s);
	}
	return 0;
}

int replace_programs(const struct survey *survey, struct maps *maps)
{
	struct swap *swaps __free = NULL;
	size_t count = 0;
	int result = 0;

	/* Backwards, so that each punt handler goes before the XDP program that calls on it. */
	for (size_t i = survey->count; i-- > 0;) {
		const struct attachment *attachment = &survey->items[i];
		struct swap swap = { *attachment };

		if (attachment->role == ROLE_AGENT || result)
			continue;
		swap.old_fd = bpf_prog_get_fd_by_id(attachment->program);
		swap.new_fd = program_load(attachment->role, attachment->hook, maps);
		result = min(swap.new_fd, 0);
		*append(swaps, count) = swap;
	}
	if (!result)
		result = swap_all(swaps, count);
	for_each(swap, swaps, count)
		close_fd(&swap->old_fd);
	return result;
}
