// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <glob.h>
#include <linux/capability.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "netlink.h"
#include "old_daemon.h"
#include "system.h"

#define NEEDED (CAP_TO_MASK(CAP_SYS_ADMIN) | CAP_TO_MASK(CAP_NET_ADMIN))

static const struct sockaddr_un name = { AF_UNIX, "\0pchlb-run" };

static bool name_is_free(void)
{
	int fd __cleanup(close_fd) = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	return fd >= 0 && !bind(fd, (const struct sockaddr *)&name, sizeof(name));
}

/* Leaves @buffer empty if the process has gone. */
static void read_start(const char *process, const char *file, char *buffer, size_t size)
{
	FILE *stream = fopen(text("%s/%s", process, file).s, "re");

	buffer[stream ? fread(buffer, 1, size - 1, stream) : 0] = '\0';
	if (stream)
		fclose(stream);
}

/* Any user has all capabilities in a user namespace of their own, but not our map of users. */
static bool shares_our_users(const char *process)
{
	char ours[256], theirs[sizeof(ours)];

	read_start("/proc/self", "uid_map", ours, sizeof(ours));
	read_start(process, "uid_map", theirs, sizeof(theirs));
	return !strcmp(ours, theirs);
}

static bool could_be_daemon(const char *process, uint32_t uid)
{
	char status[8192], *uids, *capabilities;

	read_start(process, "status", status, sizeof(status));
	uids = strstr(status, "\nUid:\t");
	capabilities = strstr(status, "\nCapEff:\t");
	if (!uids || !capabilities)
		return false;
	/* The effective user follows the real one. */
	uids = strchr(uids + strlen("\nUid:\t"), '\t');
	return uids && strtoul(uids, NULL, 10) == uid &&
	       (strtoull(capabilities + strlen("\nCapEff:\t"), NULL, 16) & NEEDED) == NEEDED &&
	       shares_our_users(process);
}

/* Under systemd the daemon is not root, but a user of its own with capabilities. */
static bool is_privileged_user(uint32_t uid)
{
	glob_t processes = {};
	bool found = !uid || glob("/proc/[0-9]*", GLOB_NOSORT, NULL, &processes);

	for (size_t i = 0; !found && i < processes.gl_pathc; i++)
		found = could_be_daemon(processes.gl_pathv[i], uid);
	globfree(&processes);
	return found;
}

static void on_socket(const struct nlmsghdr *reply, void *data)
{
	const struct unix_diag_msg *socket = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[UNIX_DIAG_UID + 1], *path;
	bool *runs = data;

	reply_attrs(reply, sizeof(*socket), attrs);
	path = attrs[UNIX_DIAG_NAME];
	if (!*runs && socket->udiag_type == SOCK_STREAM && path &&
	    mnl_attr_get_payload_len(path) == sizeof(name.sun_path) &&
	    !memcmp(mnl_attr_get_payload(path), name.sun_path, sizeof(name.sun_path)))
		*runs = is_privileged_user(attr_u32(attrs[UNIX_DIAG_UID]));
}

bool old_daemon_runs(void)
{
	struct unix_diag_req *query;
	struct request request;
	bool runs = false;

	if (name_is_free())
		return false;
	query = request_start(&request, SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, sizeof(*query));
	query->sdiag_family = AF_UNIX;
	query->udiag_states = UINT32_MAX;
	query->udiag_show = UDIAG_SHOW_NAME | UDIAG_SHOW_UID;
	return request_send_to(NETLINK_SOCK_DIAG, &request, on_socket, &runs) || runs;
}
