// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>

#include "deletions.h"
#include "netlink.h"
#include "system.h"

/* A dump is interrupted when what it lists changes between two of its parts. */
#define MAX_DUMP_ATTEMPTS 100

/* The kernel fills at most this much for one read. */
#define RECEIVE_BYTES 32768

static struct mnl_socket *kernel_socket;
static int socket_protocol;
static uint32_t last_sequence;

/* Also discards whatever the kernel has yet to send of an answer. */
static void close_socket(void)
{
	if (kernel_socket)
		mnl_socket_close(kernel_socket);
	kernel_socket = NULL;
}

static void set_option(int option, int value)
{
	mnl_socket_setsockopt(kernel_socket, option, &value, sizeof(value));
}

/* Returns -1 with errno set on failure. */
static int open_socket(int protocol)
{
	if (kernel_socket && protocol == socket_protocol)
		return 0;
	close_socket();
	socket_protocol = protocol;
	kernel_socket = mnl_socket_open2(protocol, SOCK_CLOEXEC);
	if (!kernel_socket)
		return -1;
	set_option(NETLINK_EXT_ACK, true);
	set_option(NETLINK_CAP_ACK, true);
	return mnl_socket_bind(kernel_socket, 0, MNL_SOCKET_AUTOPID);
}

void *request_start(struct request *request, uint16_t type, uint16_t flags, size_t size)
{
	struct nlmsghdr *header;

	memset(request, 0, sizeof(*request));
	header = mnl_nlmsg_put_header(request->bytes);
	header->nlmsg_type = type;
	header->nlmsg_flags = NLM_F_REQUEST | flags;
	return mnl_nlmsg_put_extra_header(header, size);
}

void request_put_addr(struct request *request, uint16_t type, const union pchlb_addr *addr)
{
	mnl_attr_put(&request->header, type, addr_size(addr), addr_bytes(addr));
}

void parse_attrs(const void *start, const void *end, const struct nlattr **attrs, size_t count)
{
	for (size_t i = 0; i < count; i++)
		attrs[i] = NULL;
	for (const struct nlattr *attr = start;
	     mnl_attr_ok(attr, (int)((const char *)end - (const char *)attr));
	     attr = mnl_attr_next(attr))
		if (mnl_attr_get_type(attr) < count)
			attrs[mnl_attr_get_type(attr)] = attr;
}

void parse_nested(const struct nlattr *nest, const struct nlattr **attrs, size_t count)
{
	const char *start = nest ? mnl_attr_get_payload(nest) : "";

	parse_attrs(start, start + (nest ? mnl_attr_get_payload_len(nest) : 0), attrs, count);
}

uint32_t attr_u32(const struct nlattr *attr)
{
	return attr ? mnl_attr_get_u32(attr) : 0;
}

const char *attr_string(const struct nlattr *attr)
{
	return attr ? mnl_attr_get_str(attr) : "";
}

union pchlb_addr attr_addr(const struct nlattr *attr)
{
	if (!attr)
		return (union pchlb_addr){};
	return addr_from_bytes(mnl_attr_get_payload(attr), mnl_attr_get_payload_len(attr));
}

static int system_error(int error)
{
	set_failure("%s", error_text(error).s);
	return -error;
}

/* The messages are held back until the answer is whole, so that a dump can start again. */
struct answer {
	struct nlmsghdr **messages;
	size_t count;
	int error; /* the kernel's, as a negative errno */
};

static void answer_free(struct answer *answer)
{
	for_each(message, answer->messages, answer->count)
		free(*message);
	free(answer->messages);
}

static int on_message(const struct nlmsghdr *message, void *data)
{
	struct answer *answer = data;

	*append(answer->messages, answer->count) = duplicate(message, message->nlmsg_len, 1);
	return MNL_CB_OK;
}

/*
 * NLMSG_ERROR ends a request and NLMSG_DONE a dump, and both start with an error number. libmnl's
 * own handlers would lose the kernel's explanation, and the error of a dump.
 */
static int on_end(const struct nlmsghdr *message, void *data)
{
	const struct nlmsgerr *end = mnl_nlmsg_get_payload(message);
	const struct nlattr *attrs[NLMSGERR_ATTR_MSG + 1];
	struct answer *answer = data;

	if (!end->error)
		return MNL_CB_STOP;
	answer->error = system_error(-end->error);
	if (message->nlmsg_type == NLMSG_ERROR && message->nlmsg_flags & NLM_F_ACK_TLVS) {
		reply_attrs(message, sizeof(*end), attrs);
		if (attrs[NLMSGERR_ATTR_MSG])
			set_failure("%s", attr_string(attrs[NLMSGERR_ATTR_MSG]));
	}
	return MNL_CB_STOP;
}

static bool is_dump(const struct request *request)
{
	return (request->header.nlmsg_flags & NLM_F_DUMP) == NLM_F_DUMP;
}

/* Returns -1 with errno set if no whole answer came. EINTR means an interrupted dump. */
static int exchange(struct request *request, struct answer *answer)
{
	static mnl_cb_t controls[] = { [NLMSG_ERROR] = on_end, [NLMSG_DONE] = on_end };
	static char buffer[RECEIVE_BYTES] __attribute__((aligned(8)));
	int result;

	if (open_socket(request->protocol))
		return -1;
	set_option(NETLINK_GET_STRICT_CHK, request->filtered);
	/* A dump has NLMSG_DONE to end it, and any other request needs an acknowledgement. */
	if (!is_dump(request))
		request->header.nlmsg_flags |= NLM_F_ACK;
	request->header.nlmsg_seq = ++last_sequence;
	if (mnl_socket_sendto(kernel_socket, request, request->header.nlmsg_len) < 0)
		return -1;
	do {
		ssize_t len = TEMP_FAILURE_RETRY(
			mnl_socket_recvfrom(kernel_socket, buffer, sizeof(buffer)));

		if (len < 0)
			return -1;
		result = mnl_cb_run2(buffer, len, last_sequence,
				     mnl_socket_get_portid(kernel_socket), on_message, answer,
				     controls, ARRAY_SIZE(controls));
	} while (result == MNL_CB_OK);
	return result == MNL_CB_STOP ? 0 : -1;
}

/* As exchange(). A dump during which entries were deleted counts as interrupted too. */
static int exchange_watched(struct request *request, struct answer *answer)
{
	uint16_t type = request->header.nlmsg_type;
	int watch __cleanup(close_fd) = deletions_watch(type);

	if (watch < 0 || exchange(request, answer))
		return -1;
	if (!deletions_seen(watch, type))
		return 0;
	errno = EINTR;
	return -1;
}

static bool needs_watch(const struct request *request, int attempt)
{
	return is_dump(request) && request->protocol == NETLINK_ROUTE &&
	       attempt < deletions_tries(request->header.nlmsg_type);
}

int request_send(struct request *request, reply_fn on_reply, void *data)
{
	for (int attempt = 0; attempt < MAX_DUMP_ATTEMPTS; attempt++) {
		struct answer answer __cleanup(answer_free) = {};

		if ((needs_watch(request, attempt) ? exchange_watched : exchange)(request,
										  &answer)) {
			int error = errno;

			close_socket();
			if (error == EINTR)
				continue;
			return system_error(error);
		}
		if (!answer.error && on_reply)
			for_each(message, answer.messages, answer.count)
				on_reply(*message, data);
		return answer.error;
	}
	set_failure("the kernel's list changed each of the %d times that it was read; try again",
		    MAX_DUMP_ATTEMPTS);
	return -EAGAIN;
}
