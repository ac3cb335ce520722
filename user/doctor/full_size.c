// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <netinet/in.h>
#include <time.h>
#include <unistd.h>

#include <linux/errqueue.h>
#include <linux/filter.h>
#include <linux/tcp.h>

#include "full_size.h"
#include "sys/system.h"

#define FULL_TRIES 4
#define SMALL_TRIES 2
#define MIN_PAUSE_MS 250U
#define TIMESTAMP_OPTION_LEN 12
#define TCP_STATE_CLOSE 7

int size_socket_open(int family)
{
	/* It would get a copy of each TCP packet for this host, and needs only the errors. */
	struct sock_filter refuse = BPF_STMT(BPF_RET | BPF_K, 0);
	struct sock_fprog filter = { 1, &refuse };
	bool v4 = family == AF_INET;
	int fd = socket(family, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_TCP);
	int level = v4 ? IPPROTO_IP : IPPROTO_IPV6, on = 1;
	/* Nothing is fragmented, and an MTU that was learnt for one backend binds no other. */
	int whole = IP_PMTUDISC_PROBE; /* IPv6 has the same value */
	int error;

	if (fd >= 0 && !setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)) &&
	    !setsockopt(fd, level, v4 ? IP_RECVERR : IPV6_RECVERR, &on, sizeof(on)) &&
	    !setsockopt(fd, level, v4 ? IP_MTU_DISCOVER : IPV6_MTU_DISCOVER, &whole, sizeof(whole)))
		return fd;
	error = errno;
	close_fd(&fd);
	return -error;
}

static uint32_t headers_len(const struct size_trial *trial)
{
	return (pchlb_addr_is_v4(&trial->to.addr) ? 20 : 40) + sizeof(struct tcphdr);
}

static bool read_info(int connection, struct tcp_info *info)
{
	socklen_t len = sizeof(*info);

	return !getsockopt(connection, IPPROTO_TCP, TCP_INFO, info, &len) &&
	       info->tcpi_state != TCP_STATE_CLOSE;
}

static bool set_tcp_option(int connection, int option, int value)
{
	return !setsockopt(connection, IPPROTO_TCP, option, &value, sizeof(value));
}

/* The kernel tells a connection's numbers only in its mode for repair. */
static bool read_number(int connection, int queue, uint32_t *number)
{
	socklen_t len = sizeof(*number);
	bool known = set_tcp_option(connection, TCP_REPAIR, TCP_REPAIR_ON) &&
		     set_tcp_option(connection, TCP_REPAIR_QUEUE, queue) &&
		     !getsockopt(connection, IPPROTO_TCP, TCP_QUEUE_SEQ, number, &len);

	return set_tcp_option(connection, TCP_REPAIR, TCP_REPAIR_OFF_NO_WP) && known;
}

static bool read_source(int connection, struct endpoint *from)
{
	union {
		struct sockaddr any;
		struct sockaddr_in v4;
		struct sockaddr_in6 v6;
	} own = {};
	socklen_t len = sizeof(own);

	if (getsockname(connection, &own.any, &len))
		return false;
	from->addr = own.any.sa_family == AF_INET ?
			     addr_from_bytes(&own.v4.sin_addr, sizeof(own.v4.sin_addr)) :
			     addr_from_bytes(&own.v6.sin6_addr, sizeof(own.v6.sin6_addr));
	from->port = ntohs(own.v4.sin_port);
	return true;
}

bool size_trial_begin(struct size_trial *trial, int connection, const struct endpoint *to,
		      uint32_t fwmark)
{
	struct tcp_info info = {};

	*trial = (struct size_trial){ .to = *to, .fwmark = fwmark };
	if (!read_info(connection, &info) || !read_source(connection, &trial->from) ||
	    !read_number(connection, TCP_SEND_QUEUE, &trial->seq) ||
	    !read_number(connection, TCP_RECV_QUEUE, &trial->ack))
		return false;
	trial->size = headers_len(trial) + info.tcpi_snd_mss +
		      (info.tcpi_options & TCPI_OPT_TIMESTAMPS ? TIMESTAMP_OPTION_LEN : 0);
	return true;
}

/* The data are all zeros. The ffff in an IPv4 address's mapped form adds nothing to such a sum. */
static uint16_t checksum_of(const struct size_trial *trial, const struct tcphdr *tcp, uint32_t len)
{
	struct {
		union pchlb_addr from, to;
		__be32 len, proto;
		struct tcphdr tcp;
	} covered = { trial->from.addr, trial->to.addr, htonl(len), htonl(IPPROTO_TCP), *tcp };
	uint16_t words[(2 * sizeof(union pchlb_addr) + 2 * sizeof(__be32) + sizeof(*tcp)) / 2];
	uint32_t sum = 0;

	memcpy(words, &covered, sizeof(words));
	for_each(word, words, ARRAY_SIZE(words))
		sum += *word;
	sum = (sum & UINT16_MAX) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

static void put_control(struct msghdr *message, int level, int type, const void *data, size_t size)
{
	struct cmsghdr *control = message->msg_control;

	*control = (struct cmsghdr){ .cmsg_len = CMSG_LEN(size),
				     .cmsg_level = level,
				     .cmsg_type = type };
	memcpy(CMSG_DATA(control), data, size);
	message->msg_controllen = CMSG_SPACE(size);
}

static void put_source(struct msghdr *message, const union pchlb_addr *source)
{
	struct in_pktinfo v4 = { .ipi_spec_dst.s_addr = source->words[3] };
	struct in6_pktinfo v6 = {};

	memcpy(&v6.ipi6_addr, source, sizeof(v6.ipi6_addr));
	if (pchlb_addr_is_v4(source))
		put_control(message, IPPROTO_IP, IP_PKTINFO, &v4, sizeof(v4));
	else
		put_control(message, IPPROTO_IPV6, IPV6_PKTINFO, &v6, sizeof(v6));
}

static uint32_t full_data_len(const struct size_trial *trial)
{
	return trial->size - headers_len(trial);
}

/* Returns false if the packet did not leave this host. */
static bool send_repeat(const struct size_trial *trial, int raw, uint32_t data_len)
{
	struct iovec packet = { .iov_len = sizeof(struct tcphdr) + data_len };
	struct tcphdr *tcp __free = packet.iov_base = allocate(1, packet.iov_len);
	struct cmsghdr control[4] = {};
	struct sockaddr_storage to;
	struct msghdr message = {
		.msg_name = &to, .msg_iov = &packet, .msg_iovlen = 1, .msg_control = control
	};

	message.msg_namelen = endpoint_sockaddr(&(struct endpoint){ trial->to.addr }, &to);
	put_source(&message, &trial->from.addr);
	*tcp = (struct tcphdr){ htons(trial->from.port),      htons(trial->to.port),
				htonl(trial->seq - data_len), htonl(trial->ack),
				.doff = sizeof(*tcp) / 4,     .ack = true,
				.window = htons(1024) };
	tcp->check = checksum_of(trial, tcp, packet.iov_len);
	/* ENOBUFS is a drop on the way out, as by the datapath or by a veth's peer. */
	return !setsockopt(raw, SOL_SOCKET, SO_MARK, &trial->fwmark, sizeof(trial->fwmark)) &&
	       (sendmsg(raw, &message, 0) >= 0 || errno == ENOBUFS);
}

/* The connection has sent no data, so a segment that has none can only be an answer, or a FIN. */
static bool is_acknowledged(struct size_trial *trial, const struct tcp_info *info)
{
	uint32_t before = trial->bare_segments;

	trial->bare_segments = info->tcpi_segs_in - info->tcpi_data_segs_in;
	if (trial->tcp_state == info->tcpi_state)
		return trial->sent && trial->bare_segments != before;
	trial->tcp_state = info->tcpi_state;
	trial->sent = trial->due_ms = 0;
	return false;
}

enum size_verdict size_trial_advance(struct size_trial *trial, int connection, int raw)
{
	/* The time is read first, so a process that is held up misses no answer that has come. */
	uint64_t now = now_ms();
	struct tcp_info info = {};

	if (!read_info(connection, &info))
		return SIZE_UNKNOWN;
	if (is_acknowledged(trial, &info))
		return trial->sent > FULL_TRIES ? SIZE_IS_LOST : SIZE_PASSES;
	if (now < trial->due_ms)
		return SIZE_PENDING;
	if (trial->sent == FULL_TRIES + SMALL_TRIES)
		return SIZE_UNKNOWN;
	/* The error of another trial's packet makes one call fail. */
	for (int tries = 0; tries < 2; tries++) {
		if (send_repeat(trial, raw, trial->sent < FULL_TRIES ? full_data_len(trial) : 1)) {
			trial->sent++;
			trial->due_ms = now_ms() + max(MIN_PAUSE_MS, 2 * info.tcpi_rtt / 1000);
			return SIZE_PENDING;
		}
	}
	return SIZE_UNKNOWN;
}

/* Returns false if there is none left. *mtu is 0 unless the error says that a packet was too big.
 */
static bool read_error(int raw, struct tcphdr *quoted, uint32_t *mtu)
{
	struct iovec data = { quoted, sizeof(*quoted) };
	struct cmsghdr control[8] = {};
	struct msghdr message = { .msg_iov = &data,
				  .msg_iovlen = 1,
				  .msg_control = control,
				  .msg_controllen = sizeof(control) };
	struct sock_extended_err error;

	if (recvmsg(raw, &message, MSG_ERRQUEUE) < 0)
		return false;
	memcpy(&error, CMSG_DATA(control), sizeof(error));
	*mtu = error.ee_errno == EMSGSIZE ? error.ee_info : 0;
	return true;
}

void size_trials_learn(struct size_trial *trials, size_t count, int raw)
{
	struct tcphdr quoted = {};
	uint32_t mtu;

	while (read_error(raw, &quoted, &mtu)) {
		for_each(trial, trials, count) {
			if (mtu >= trial->size || mtu <= headers_len(trial) ||
			    ntohs(quoted.source) != trial->from.port ||
			    ntohl(quoted.seq) != trial->seq - full_data_len(trial))
				continue;
			trial->size = mtu;
			trial->sent = trial->due_ms = 0;
		}
	}
}
