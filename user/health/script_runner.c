// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "script_runner.h"
#include "sys/system.h"

#define NOBODY 65534
#define REQUESTS_FD 3
#define PATH "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

static const char *const variable_names[] = { SCRIPT_ADDRESS, SCRIPT_PORT, SCRIPT_SERVICE };

/* The variable that "$(NAME)" at @at names, or -1. */
static int variable_at(const char *at)
{
	for (int i = 0; i < SCRIPT_VARIABLES; i++) {
		struct text reference = text("$(%s)", variable_names[i]);

		if (!strncmp(at, reference.s, strlen(reference.s)))
			return i;
	}
	return -1;
}

static char *expanded(const char *word, const struct script_request *request)
{
	char *result;
	size_t size;
	FILE *out = must_have(open_memstream(&result, &size));

	for (; *word; word++) {
		int variable = variable_at(word);

		if (variable < 0) {
			fputc(*word, out);
			continue;
		}
		fputs(request->values[variable].s, out);
		word += strcspn(word, ")");
	}
	fclose(out);
	return result;
}

/* Returns an errno or 0. */
static int spawn(pid_t *pid, const struct script_request *request, int output)
{
	char *words[sizeof(request->command.data) + 1] = { "" }, **next = words;
	char *environment[SCRIPT_VARIABLES + 2] = { [SCRIPT_VARIABLES] = PATH };
	struct text settings[SCRIPT_VARIABLES];
	posix_spawn_file_actions_t files;
	posix_spawnattr_t attributes;
	sigset_t all;

	for_each_word(word, &request->command)
		*next++ = expanded(word, request);
	for (int i = 0; i < SCRIPT_VARIABLES; i++) {
		settings[i] = text("%s=%s", variable_names[i], request->values[i].s);
		environment[i] = settings[i].s;
	}
	posix_spawn_file_actions_init(&files);
	posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO);
	posix_spawn_file_actions_adddup2(&files, output, STDERR_FILENO);
	sigfillset(&all);
	posix_spawnattr_init(&attributes);
	posix_spawnattr_setsigdefault(&attributes, &all);
	posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGDEF);
	return posix_spawn(pid, words[0], &files, &attributes, words, environment);
}

/* Adds to @line for as long as that has room. Returns false at the end of the output. */
static bool take_output(int fd, struct text *line)
{
	char chunk[4096];
	ssize_t size = read(fd, chunk, sizeof(chunk));

	*line = text("%s%.*s", line->s, (int)max(size, 0), chunk);
	return size > 0;
}

/* Returns false if the daemon has stopped waiting first. */
static bool await_script(pid_t pid, int daemon, int output, struct script_result *result)
{
	enum {
		DAEMON,
		OUTPUT,
		SCRIPT
	};
	struct pollfd fds[] = { { daemon, POLLIN },
				{ output, POLLIN },
				{ (int)syscall(SYS_pidfd_open, pid, 0), POLLIN } };

	while (!fds[SCRIPT].revents) {
		if (fds[SCRIPT].fd < 0 || poll(fds, ARRAY_SIZE(fds), -1) < 0) {
			result->error = errno;
			return true;
		}
		if (fds[DAEMON].revents)
			return false;
		if (fds[OUTPUT].revents && !take_output(output, &result->line))
			fds[OUTPUT].fd = -1;
	}
	result->line.s[strcspn(result->line.s, "\r\n")] = '\0';
	return waitpid(pid, &result->status, 0) == pid;
}

/* Each orphan becomes a child of this process, even one that has left the script's session. */
static void end_children(void)
{
	do {
		FILE *children = fopen("/proc/thread-self/children", "re");
		char word[16];

		if (!children)
			return;
		while (fscanf(children, "%15s", word) == 1)
			kill((pid_t)strtol(word, NULL, 10), SIGKILL);
		fclose(children);
	} while (wait(NULL) > 0);
}

static _Noreturn void supervise(const struct script_request *request, int daemon)
{
	struct script_result result = {};
	int output[2] = { -1, -1 };
	pid_t pid = 0;

	close(REQUESTS_FD);
	signal(SIGCHLD, SIG_DFL);
	if (prctl(PR_SET_CHILD_SUBREAPER, 1L) || pipe2(output, O_CLOEXEC))
		result.error = errno;
	else
		result.error = spawn(&pid, request, output[1]);
	close_fd(&output[1]);
	if (result.error)
		result.line = text("%s", (const char *)request->command.data);
	if (result.error || await_script(pid, daemon, output[0], &result))
		send(daemon, &result, sizeof(result), MSG_NOSIGNAL);
	else
		kill(-pid, SIGKILL);
	end_children();
	_exit(0);
}

/* Returns the socket that has come with the request, or -1. It ends with the daemon. */
static int receive(struct script_request *request)
{
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(sizeof(int))];
	} control;
	struct msghdr message = { .msg_iov = &(struct iovec){ request, sizeof(*request) },
				  .msg_iovlen = 1,
				  .msg_control = &control,
				  .msg_controllen = sizeof(control) };

	if (recvmsg(REQUESTS_FD, &message, MSG_CMSG_CLOEXEC) <= 0)
		_exit(0);
	return CMSG_FIRSTHDR(&message) ? *(int *)CMSG_DATA(&control.header) : -1;
}

static void keep_only(int fd)
{
	int null;

	dup2(fd, REQUESTS_FD);
	closefrom(REQUESTS_FD + 1);
	null = open("/dev/null", O_RDWR);
	for (int standard = 0; standard < REQUESTS_FD; standard++)
		dup2(null, standard);
	close_fd(&null);
}

/* A change of user leaves the capabilities alone, unless the user was root. */
static int become_nobody(void)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {};

	return chdir("/") || setgroups(0, NULL) || setresgid(NOBODY, NOBODY, NOBODY) ||
	       setresuid(NOBODY, NOBODY, NOBODY) || syscall(SYS_capset, &header, none) ||
	       prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) || prctl(PR_SET_DUMPABLE, 0L);
}

void script_runner_serve(int fd)
{
	/* Those for the daemon may go to all processes with its name, or to its whole group. */
	static const int ignored[] = { SIGCHLD, SIGHUP, SIGINT, SIGTERM };
	int error;

	keep_only(fd);
	for_each(number, ignored, ARRAY_SIZE(ignored))
		signal(*number, SIG_IGN);
	prctl(PR_SET_NAME, "pchlb-scripts");
	error = become_nobody() ? errno : 0;
	send(REQUESTS_FD, &error, sizeof(error), MSG_NOSIGNAL);
	while (!error) {
		struct script_request request;
		int daemon __cleanup(close_fd) = receive(&request);

		if (daemon >= 0 && !fork())
			supervise(&request, daemon);
	}
	_exit(0);
}
