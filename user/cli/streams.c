// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <jansson.h>
#include <unistd.h>

#include "base/error.h"
#include "base/memory.h"
#include "streams.h"

static void *must_reallocate(void *memory, size_t size)
{
	return must_have(realloc(memory, size ?: 1));
}

static void *must_allocate(size_t size)
{
	return must_reallocate(NULL, size);
}

void streams_begin(void)
{
	/*
	 * Using the first two fails as it would have. Whoever closes the third wants no messages.
	 */
	static const int modes[] = { O_WRONLY, O_RDONLY, O_WRONLY };

	/* Otherwise the next socket or map would get the number, and with it the output. */
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", modes[fd]) != fd)
			exit(EXIT_FAILURE);
	/* Short of memory, these libraries would leave a part out of a document and go on. */
	json_set_alloc_funcs(must_allocate, free);
	event_set_mem_functions(must_allocate, must_reallocate, free);
}

int streams_flush(void)
{
	if (fflush(stdout))
		return fail("cannot write the output: %s", strerror(errno));
	return ferror(stdout) ? fail("cannot write the output: a part of it was lost") : 0;
}

int streams_end(void)
{
	if (streams_flush())
		return -1;
	/* NFS may report a full disk only now. */
	if (close(STDOUT_FILENO))
		return fail("cannot write the output: %s", strerror(errno));
	return ferror(stderr) ? fail("cannot write the warnings") : 0;
}
