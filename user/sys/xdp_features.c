// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <linux/genetlink.h>
#include <unistd.h>

#include "netlink.h"
#include "system.h"
#include "xdp_features.h"

/* From linux/netdev.h, which the headers of Linux 6.1 lack. */
#define NETDEV_CMD_DEV_GET 1
#define NETDEV_A_DEV_IFINDEX 1
#define NETDEV_A_DEV_XDP_FEATURES 3

static void start_command(struct request *request, uint16_t family, uint8_t command)
{
	struct genlmsghdr *header = request_start(request, family, 0, sizeof(*header));

	header->cmd = command;
	header->version = 1;
}

/* Copies the attribute @type of the one reply to @value. False if there is none of that size. */
static bool ask(int fd, const struct request *request, uint16_t type, void *value, size_t size)
{
	union {
		struct nlmsghdr header;
		char bytes[8192];
	} reply;
	const struct nlattr *attrs[NETDEV_A_DEV_XDP_FEATURES + 1];
	ssize_t len;

	if (send(fd, request, request->header.nlmsg_len, 0) < 0)
		return false;
	len = TEMP_FAILURE_RETRY(recv(fd, &reply, sizeof(reply), 0));
	if (len < 0 || !mnl_nlmsg_ok(&reply.header, (int)len) ||
	    reply.header.nlmsg_type == NLMSG_ERROR)
		return false;
	reply_attrs(&reply.header, sizeof(struct genlmsghdr), attrs);
	if (!attrs[type] || mnl_attr_get_payload_len(attrs[type]) != size)
		return false;
	memcpy(value, mnl_attr_get_payload(attrs[type]), size);
	return true;
}

bool xdp_features_read(uint32_t ifindex, uint64_t *features)
{
	int fd __cleanup(close_fd) = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_GENERIC);
	static uint16_t family;
	static bool asked; /* for a family that it lacks, the kernel runs modprobe each time */
	struct request request;

	if (fd < 0)
		return false;
	if (!asked) {
		start_command(&request, GENL_ID_CTRL, CTRL_CMD_GETFAMILY);
		mnl_attr_put_strz(&request.header, CTRL_ATTR_FAMILY_NAME, "netdev");
		ask(fd, &request, CTRL_ATTR_FAMILY_ID, &family, sizeof(family));
		asked = true;
	}
	if (!family)
		return false;
	start_command(&request, family, NETDEV_CMD_DEV_GET);
	mnl_attr_put_u32(&request.header, NETDEV_A_DEV_IFINDEX, ifindex);
	return ask(fd, &request, NETDEV_A_DEV_XDP_FEATURES, features, sizeof(*features));
}
