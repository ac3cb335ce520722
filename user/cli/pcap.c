// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/error.h"
#include "base/text.h"
#include "pcap.h"

#define MAGIC_NANOSECONDS 0xa1b23c4d
#define LINKTYPE_ETHERNET 1
#define BILLION 1000000000

FILE *pcap_open(const char *path, uint32_t snap_len)
{
	const struct {
		uint32_t magic;
		uint16_t major, minor;
		uint32_t reserved[2], snap_len, link_type;
	} header = { MAGIC_NANOSECONDS, 2, 4, {}, snap_len, LINKTYPE_ETHERNET };
	/* It holds users' traffic. */
	int fd = strcmp(path, "-") ? open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600) :
				     dup(STDOUT_FILENO);
	FILE *file = fd < 0 ? NULL : fdopen(fd, "w");

	if (file && fwrite(&header, sizeof(header), 1, file) && !fflush(file))
		return file;
	set_failure("cannot write %s; check its folder and the free space", quoted(path).s);
	pcap_close(&file);
	return NULL;
}

int pcap_write(FILE *file, uint64_t time, const void *frame, uint32_t captured, uint32_t len)
{
	const uint32_t header[] = { time / BILLION, time % BILLION, captured, len };

	if (!fwrite(header, sizeof(header), 1, file) ||
	    fwrite(frame, 1, captured, file) != captured || fflush(file))
		return fail("cannot write the capture: %s", strerror(errno));
	return 0;
}

void pcap_close(FILE **file)
{
	if (*file)
		fclose(*file);
	*file = NULL;
}
