// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "privileges.h"
#include "sys/system.h"

/* All of these are in the first word of a set. */
#define KEPT                                                                                  \
	(CAP_TO_MASK(CAP_SYS_ADMIN) | CAP_TO_MASK(CAP_NET_ADMIN) | CAP_TO_MASK(CAP_NET_RAW) | \
	 CAP_TO_MASK(CAP_NET_BIND_SERVICE) | CAP_TO_MASK(CAP_DAC_READ_SEARCH))

int drop_privileges(void)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct held[_LINUX_CAPABILITY_U32S_3], kept[ARRAY_SIZE(held)] = {};

	if (syscall(SYS_capget, &header, held))
		return fail_system("cannot read this process's capabilities");
	kept->effective = kept->permitted = held->permitted & KEPT;
	/* With no_new_privs, not even root regains the rest by running a program. */
	if (syscall(SYS_capset, &header, kept) || prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L))
		return fail_system("cannot give up privileges");
	return 0;
}
