// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>

#include "netlink.h"
#include "system.h"

static struct mnl_socket *route_socket(void)
{
	static struct mnl_socket *socket;
	int on = 1;

	if (socket)
		return socket;
	socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC);
	if (socket) {
		mnl_socket_setsockopt(socket, NETLINK_EXT_ACK, &on, sizeof(on));
		mnl_socket_setsockopt(socket, NETLINK_CAP_ACK, &on, sizeof(on));
	}
	return socket;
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

static int verdict(const struct nlmsghdr *reply)
{
	const struct nlmsgerr *error = mnl_nlmsg_get_payload(reply);
	const struct nlattr *attrs[NLMSGERR_ATTR_MSG + 1];

	if (!error->error)
		return 0;
	system_error(-error->error);
	if (reply->nlmsg_type == NLMSG_ERROR && reply->nlmsg_flags & NLM_F_ACK_TLVS) {
		reply_attrs(reply, sizeof(*error), attrs);
		if (attrs[NLMSGERR_ATTR_MSG])
			set_failure("%s", attr_string(attrs[NLMSGERR_ATTR_MSG]));
	}
	return error->error;
}

int request_send(struct request *request, reply_fn on_reply, void *data)
{
	static char buffer[32768] __attribute__((aligned(8)));
	struct mnl_socket *socket = route_socket();

	if (!on_reply)
		request->header.nlmsg_flags |= NLM_F_ACK;
	if (!socket || mnl_socket_sendto(socket, request, request->header.nlmsg_len) < 0)
		return system_error(errno);
	for (;;) {
		int len = (int)mnl_socket_recvfrom(socket, buffer, sizeof(buffer));

		if (len < 0 && errno != EINTR)
			return system_error(errno);
		for (const struct nlmsghdr *reply = (void *)buffer; mnl_nlmsg_ok(reply, len);
		     reply = mnl_nlmsg_next(reply, &len)) {
			if (reply->nlmsg_type == NLMSG_ERROR || reply->nlmsg_type == NLMSG_DONE)
				return verdict(reply);
			if (on_reply)
				on_reply(reply, data);
			if (!(reply->nlmsg_flags & NLM_F_MULTI))
				return 0;
		}
	}
}

int request_send_filtered(struct request *request, reply_fn on_reply, void *data)
{
	struct mnl_socket *socket = route_socket();
	int on = 1, off = 0, result;

	if (!socket)
		return system_error(errno);
	mnl_socket_setsockopt(socket, NETLINK_GET_STRICT_CHK, &on, sizeof(on));
	result = request_send(request, on_reply, data);
	mnl_socket_setsockopt(socket, NETLINK_GET_STRICT_CHK, &off, sizeof(off));
	return result;
}
