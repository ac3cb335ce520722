// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <linux/genetlink.h>

#include "netlink.h"
#include "xdp_features.h"

/* From linux/netdev.h, which the headers of Linux 6.1 lack. */
#define NETDEV_CMD_DEV_GET 1
#define NETDEV_A_DEV_IFINDEX 1
#define NETDEV_A_DEV_XDP_FEATURES 3

static void start_command(struct request *request, uint16_t family, uint8_t command)
{
	struct genlmsghdr *header = request_start(request, family, 0, sizeof(*header));

	request->protocol = NETLINK_GENERIC;
	header->cmd = command;
	header->version = 1;
}

static void on_family(const struct nlmsghdr *reply, void *family)
{
	const struct nlattr *attrs[CTRL_ATTR_FAMILY_ID + 1];

	reply_attrs(reply, sizeof(struct genlmsghdr), attrs);
	*(uint16_t *)family = mnl_attr_get_u16(attrs[CTRL_ATTR_FAMILY_ID]);
}

static void on_device(const struct nlmsghdr *reply, void *features)
{
	const struct nlattr *attrs[NETDEV_A_DEV_XDP_FEATURES + 1];

	reply_attrs(reply, sizeof(struct genlmsghdr), attrs);
	*(uint64_t *)features = mnl_attr_get_u64(attrs[NETDEV_A_DEV_XDP_FEATURES]);
}

bool xdp_features_read(uint32_t ifindex, uint64_t *features)
{
	static uint16_t family;
	static bool asked; /* for a family that it lacks, the kernel runs modprobe each time */
	struct request request;

	if (!asked) {
		start_command(&request, GENL_ID_CTRL, CTRL_CMD_GETFAMILY);
		mnl_attr_put_strz(&request.header, CTRL_ATTR_FAMILY_NAME, "netdev");
		request_send(&request, on_family, &family);
		asked = true;
	}
	start_command(&request, family, NETDEV_CMD_DEV_GET);
	mnl_attr_put_u32(&request.header, NETDEV_A_DEV_IFINDEX, ifindex);
	return family && !request_send(&request, on_device, features);
}
