/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Requests to the kernel over netlink. */
#ifndef PCHLB_SYS_NETLINK_H
#define PCHLB_SYS_NETLINK_H

#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>

#include "model/address/address.h"

struct request {
	union {
		struct nlmsghdr header;
		char bytes[1024];
	};
	/* These may be set after request_start(). */
	int protocol; /* NETLINK_ROUTE at first */
	bool filtered; /* the kernel filters a dump by the request's fields */
};

typedef void (*reply_fn)(const struct nlmsghdr *reply, void *data);

/* Returns the zeroed header of the message's family, which has @size bytes. */
void *request_start(struct request *request, uint16_t type, uint16_t flags, size_t size);
void request_put_addr(struct request *request, uint16_t type, const union pchlb_addr *addr);

/*
 * Calls @on_reply, which may be NULL, for each message of a whole answer. A dump that may lack
 * entries is asked for again; see deletions.h. Returns 0, or a negative errno with the kernel's
 * explanation as the failure.
 */
int request_send(struct request *request, reply_fn on_reply, void *data);

/* Sorts attributes by type into an array. Missing ones stay NULL. */
#define reply_attrs(reply, header_size, attrs)                        \
	parse_attrs(mnl_nlmsg_get_payload_offset(reply, header_size), \
		    mnl_nlmsg_get_payload_tail(reply), attrs, ARRAY_SIZE(attrs))
#define nested_attrs(nest, attrs) parse_nested(nest, attrs, ARRAY_SIZE(attrs))
void parse_attrs(const void *start, const void *end, const struct nlattr **attrs, size_t count);
void parse_nested(const struct nlattr *nest, const struct nlattr **attrs, size_t count);

/* These give zeros for a missing attribute. */
uint32_t attr_u32(const struct nlattr *attr);
const char *attr_string(const struct nlattr *attr);
union pchlb_addr attr_addr(const struct nlattr *attr);

#endif
