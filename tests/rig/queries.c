// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * A load like that of DNS: each flow has one query and its answer.
 *
 *	queries answer ADDRESS PORT
 *	queries ask VIP PORT FIRST_CLIENT SECONDS PER_SECOND
 *
 * Each query comes from the next address after FIRST_CLIENT, and the host must take all of those
 * for its own. At the end, or on SIGTERM, it prints how many it has sent, and how many answers came
 * back to the right address.
 */
#include <arpa/inet.h>
#include <err.h>
#include <netdb.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define CLIENTS (1 << 22)
/* So few queries are under way that no socket's buffer overflows. */
#define WINDOW 64
#define PATIENCE_MS 3000

static volatile sig_atomic_t is_stopping;

static void stop(int number)
{
	is_stopping = true;
}

static struct sockaddr_in6 endpoint(const char *address, const char *port)
{
	const struct addrinfo hints = { .ai_family = AF_INET6,
					.ai_flags = AI_V4MAPPED | AI_NUMERICHOST | AI_NUMERICSERV };
	struct sockaddr_in6 result;
	struct addrinfo *found;

	if (getaddrinfo(address, port, &hints, &found))
		errx(2, "%s is no address", address);
	memcpy(&result, found->ai_addr, sizeof(result));
	freeaddrinfo(found);
	return result;
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static _Noreturn void answer(int sock, struct sockaddr_in6 own)
{
	if (bind(sock, (void *)&own, sizeof(own)))
		err(1, "bind");
	for (;;) {
		struct sockaddr_in6 client;
		socklen_t size = sizeof(client);
		char query[512];
		ssize_t length = recvfrom(sock, query, sizeof(query), 0, (void *)&client, &size);

		if (length >= 0)
			sendto(sock, query, length, 0, (void *)&client, size);
	}
}

/* Its payload is the client's address. */
struct datagram {
	struct in6_addr payload;
	struct iovec part;
	struct msghdr message;
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(sizeof(struct in6_pktinfo))];
	} control;
};

static struct in6_pktinfo *prepare(struct datagram *datagram)
{
	datagram->part = (struct iovec){ &datagram->payload, sizeof(datagram->payload) };
	datagram->control.header = (struct cmsghdr){ CMSG_LEN(sizeof(struct in6_pktinfo)),
						     IPPROTO_IPV6, IPV6_PKTINFO };
	datagram->message = (struct msghdr){ .msg_iov = &datagram->part,
					     .msg_iovlen = 1,
					     .msg_control = &datagram->control,
					     .msg_controllen = sizeof(datagram->control) };
	return (void *)CMSG_DATA(&datagram->control.header);
}

static void send_query(int sock, struct sockaddr_in6 *vip, struct in6_addr client, long number)
{
	struct datagram query = {};

	client.s6_addr32[3] = htonl(ntohl(client.s6_addr32[3]) + number % CLIENTS);
	prepare(&query)->ipi6_addr = query.payload = client;
	query.message.msg_name = vip;
	query.message.msg_namelen = sizeof(*vip);
	if (sendmsg(sock, &query.message, 0) < 0)
		err(1, "sendmsg");
}

/* Returns how many were right. */
static long take_answers(int sock)
{
	struct datagram reply;
	long count = 0;

	for (;;) {
		const struct in6_pktinfo *to = prepare(&reply);

		if (recvmsg(sock, &reply.message, MSG_DONTWAIT) < 0)
			return count;
		count += !memcmp(&to->ipi6_addr, &reply.payload, sizeof(reply.payload));
	}
}

static void ask(int sock, struct sockaddr_in6 vip, struct in6_addr client, double seconds,
		double rate)
{
	struct pollfd readable = { sock, POLLIN };
	long sent = 0, answered = 0, given_up = 0;
	double start = now(), elapsed;

	if (setsockopt(sock, IPPROTO_IPV6, IPV6_FREEBIND, &(int){ 1 }, sizeof(int)) ||
	    setsockopt(sock, IPPROTO_IPV6, IPV6_RECVPKTINFO, &(int){ 1 }, sizeof(int)))
		err(1, "setsockopt");
	signal(SIGTERM, stop);
	while ((elapsed = now() - start) < seconds || sent > answered + given_up) {
		long due = elapsed < seconds ? (long)(elapsed * rate) : 0;
		bool must_wait;

		if (is_stopping)
			seconds = 0;
		while (sent < due && sent - answered - given_up < WINDOW)
			send_query(sock, &vip, client, sent++);
		must_wait = sent - answered - given_up >= WINDOW || elapsed >= seconds;
		if (!poll(&readable, 1, must_wait ? PATIENCE_MS : 1) && must_wait)
			given_up = sent - answered;
		answered += take_answers(sock);
	}
	printf("%ld %ld\n", sent, answered);
}

int main(int count, char **words)
{
	int sock = socket(AF_INET6, SOCK_DGRAM, 0);

	if (sock < 0)
		err(1, "socket");
	if (count == 4 && !strcmp(words[1], "answer"))
		answer(sock, endpoint(words[2], words[3]));
	if (count != 7 || strcmp(words[1], "ask") != 0)
		errx(2, "see the top of queries.c for the arguments");
	ask(sock, endpoint(words[2], words[3]), endpoint(words[4], "0").sin6_addr,
	    strtod(words[5], NULL), strtod(words[6], NULL));
	return 0;
}
