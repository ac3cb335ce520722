// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <arpa/inet.h>
#include <linux/inet_diag.h>
#include <linux/sock_diag.h>

#include "listener.h"
#include "netlink.h"

bool has_listener(const struct endpoint *at, uint8_t proto)
{
	struct request request;
	struct inet_diag_req_v2 *query =
		request_start(&request, SOCK_DIAG_BY_FAMILY, 0, sizeof(*query));

	request.protocol = NETLINK_SOCK_DIAG;
	query->sdiag_family = addr_family(&at->addr);
	query->sdiag_protocol = proto;
	query->id.idiag_cookie[0] = query->id.idiag_cookie[1] = INET_DIAG_NOCOOKIE;
	/* TCP takes the source for this host's end, and UDP the destination. */
	query->id.idiag_sport = query->id.idiag_dport = htons(at->port);
	memcpy(query->id.idiag_src, addr_bytes(&at->addr), addr_size(&at->addr));
	memcpy(query->id.idiag_dst, addr_bytes(&at->addr), addr_size(&at->addr));
	return !request_send(&request, NULL, NULL);
}
