// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>
#include <errno.h>
#include <netinet/in.h>
#include <sys/wait.h>

#include "attempt.h"
#include "model/check/dns.h"
#include "sys/neighbour.h"
#include "sys/route.h"
#include "sys/system.h"

#define MAX_BODY 65536 /* in which to find what is expected */
#define MAX_AGENT_REPLY (sizeof(struct text) - 1)
/* Linux gives up on a neighbour after three seconds. */
#define UNREACHABLE_MS 4000

void attempt_stop(struct attempt *attempt)
{
	close_event(&attempt->event);
	transfer_stop(&attempt->transfer);
	if (attempt->connect_to)
		curl.slist_free_all(attempt->connect_to);
	free(attempt->body);
	free(attempt->curl_error);
	*attempt = (struct attempt){ attempt->check, attempt->service, attempt->to,
				     attempt->steering, attempt->on_outcome };
}

static void finish_with(struct attempt *attempt, struct result result)
{
	result.has_connected = attempt->has_connected;
	attempt_stop(attempt);
	attempt->on_outcome(attempt, &result);
}

static void finish(struct attempt *attempt, enum outcome outcome, struct text why)
{
	finish_with(attempt, (struct result){ outcome, .why = why });
}

/* With no @why, the cause says it all. */
static void finish_failed(struct attempt *attempt, bool unanswered, struct cause cause,
			  const char *why)
{
	finish_with(attempt, (struct result){ FAILED, unanswered, .cause = cause,
					      .why = why ? text("%s", why) :
							   cause_text(cause, attempt->check) });
}

static void finish_unexpected(struct attempt *attempt)
{
	finish_failed(attempt, false, (struct cause){ CAUSE_UNEXPECTED }, NULL);
}

/* A shortage on this host. A missing source address is a broken way instead; see blame.h. */
static bool is_local(const struct attempt *attempt, int error)
{
	struct path path;

	if (error == EADDRNOTAVAIL)
		return route_get(&attempt->to.addr, &path) &&
		       (path.local || path_has_source(&path));
	return error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS ||
	       error == EADDRINUSE || error == EAGAIN || error == EPERM;
}

static void finish_with_errno(struct attempt *attempt, int error)
{
	if (!error)
		finish_with(attempt, (struct result){ PASSED });
	else if (is_local(attempt, error))
		finish(attempt, UNDECIDED, text("%s", strerror(error)));
	else
		finish_failed(attempt, error != ECONNREFUSED,
			      (struct cause){ CAUSE_ERROR, .detail = error }, NULL);
}

/* Closing it sends a reset, or thousands of checks a second would leave no port free. */
static int open_socket(struct attempt *attempt, int type)
{
	int fd = socket(addr_family(&attempt->to.addr), type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct linger reset = { .l_onoff = true };

	if (fd >= 0 && !setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset)) &&
	    !steer_socket(fd, &attempt->steering))
		return fd;
	attempt->local_error = errno;
	close_fd(&fd);
	return -1;
}

static bool has_expected(const struct attempt *attempt, const char *data, size_t size)
{
	const struct bytes *expect = &attempt->check->expect;

	return !expect->size || (size && memmem(data, size, expect->data, expect->size));
}

static void judge_datagram(struct attempt *attempt, const char *reply, size_t size)
{
	const struct check *check = attempt->check;

	if (check->type == CHECK_DNS &&
	    dns_check_reply(attempt->query_id, (const uint8_t *)reply, size))
		finish_failed(attempt, false, (struct cause){ CAUSE_DNS }, failure());
	else if (!has_expected(attempt, reply, size))
		finish_unexpected(attempt);
	else
		finish_with_errno(attempt, 0);
}

/* An agent's reply ends with its first line, or with the connection. */
static bool take_agent_reply(struct attempt *attempt, bool has_ended)
{
	size_t line = strcspn(attempt->body, "\r\n");

	if (!has_ended && line == attempt->body_size)
		return false;
	finish(attempt, PASSED, text("%.*s", (int)line, attempt->body));
	return true;
}

static bool take_tcp_reply(struct attempt *attempt, bool has_ended)
{
	if (has_expected(attempt, attempt->body, attempt->body_size))
		finish_with_errno(attempt, 0);
	else if (has_ended)
		finish_unexpected(attempt);
	else
		return false;
	return true;
}

static size_t reply_limit(const struct check *check)
{
	return check->type == CHECK_AGENT ? MAX_AGENT_REPLY : MAX_BODY;
}

static void on_stream(int fd, short what, void *data)
{
	struct attempt *attempt = data;
	size_t room = reply_limit(attempt->check) - attempt->body_size;
	ssize_t size = recv(fd, attempt->body + attempt->body_size, room, 0);
	bool is_agent = attempt->check->type == CHECK_AGENT;

	/* A server that has sent something else has answered, though the time is up. */
	if (size < 0 && (is_agent || !attempt->body_size)) {
		finish_with_errno(attempt, errno == EAGAIN ? ETIMEDOUT : errno);
		return;
	}
	attempt->body_size += max(size, 0);
	if (!(is_agent ? take_agent_reply : take_tcp_reply)(attempt,
							    size <= 0 || (size_t)size == room))
		after_ms(attempt->event, attempt->deadline - min(now_ms(), attempt->deadline));
}

static void converse(struct attempt *attempt, int fd)
{
	const struct check *check = attempt->check;

	/* A server may have replied and closed without reading, so an error settles nothing. */
	if (check->send.size)
		send(fd, check->send.data, check->send.size, MSG_NOSIGNAL);
	attempt->has_connected = true;
	attempt->body = allocate(reply_limit(check) + 1, 1);
	attempt->deadline = now_ms() + attempt->timeout;
	event_free(attempt->event);
	attempt->event = new_event(fd, EV_READ, on_stream, attempt);
	after_ms(attempt->event, attempt->timeout);
}

/*
 * For a datagram that needs no reply, and has had none. Returns whether it is worth waiting for
 * "host unreachable", which comes only when the last router, or this host, gives up asking.
 */
static bool may_be_unreachable(const struct attempt *attempt)
{
	struct path path;

	if (attempt->deadline <= now_ms() || !route_get(&attempt->to.addr, &path) || path.local)
		return false;
	return pchlb_addr_is_set(&path.gateway) ||
	       !neighbour_confirm(path.ifindex, &attempt->to.addr,
				  attempt->timeout + attempt->check->interval + UNREACHABLE_MS);
}

static void on_socket(int fd, short what, void *data)
{
	static char reply[MAX_BODY];
	struct attempt *attempt = data;
	socklen_t len = sizeof(int);
	ssize_t size;
	int error = attempt->check->require_reply ? ETIMEDOUT : 0;

	if (what & EV_WRITE)
		getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &len);
	if (what & EV_READ) {
		size = recv(fd, reply, sizeof(reply), 0);
		error = errno;
		if (size >= 0) {
			judge_datagram(attempt, reply, size);
			return;
		}
	}
	if (!error && what & EV_TIMEOUT && may_be_unreachable(attempt))
		after_ms(attempt->event, attempt->deadline - min(now_ms(), attempt->deadline));
	else if (!error && what & EV_WRITE &&
		 (attempt->check->type == CHECK_AGENT || attempt->check->expect.size))
		converse(attempt, fd);
	else
		finish_with_errno(attempt, error);
}

/* Otherwise a UDP socket is told of no ICMP error but "port unreachable". */
static int ask_for_errors(const struct attempt *attempt, int fd)
{
	bool v4 = pchlb_addr_is_v4(&attempt->to.addr);

	return setsockopt(fd, v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_RECVERR : IPV6_RECVERR,
			  &(int){ true }, sizeof(int));
}

static ssize_t send_datagram(struct attempt *attempt, int fd)
{
	const struct check *check = attempt->check;
	struct dns_query query = {};

	if (check->type != CHECK_DNS)
		return send(fd, check->send.data, check->send.size, 0);
	evutil_secure_rng_get_bytes(&attempt->query_id, sizeof(attempt->query_id));
	/* check_validate() has accepted the name. */
	dns_query_make(&query, attempt->query_id, check->query, check->query_type);
	return send(fd, query.data, query.size, 0);
}

static void start_socket(struct attempt *attempt)
{
	const struct check *check = attempt->check;
	bool udp = check_proto(check) == PCHLB_UDP;
	int fd = open_socket(attempt, udp ? SOCK_DGRAM : SOCK_STREAM);
	struct sockaddr_storage to;
	socklen_t len = endpoint_sockaddr(&attempt->to, &to);

	if (fd < 0) {
		finish(attempt, UNDECIDED, text("%s", strerror(attempt->local_error)));
		return;
	}
	attempt->deadline = now_ms() + UNREACHABLE_MS;
	attempt->event = new_event(fd, udp ? EV_READ : EV_WRITE, on_socket, attempt);
	if ((connect(fd, (struct sockaddr *)&to, len) && errno != EINPROGRESS) ||
	    (udp && (ask_for_errors(attempt, fd) || send_datagram(attempt, fd) < 0)))
		finish_with_errno(attempt, errno);
	else
		after_ms(attempt->event, attempt->timeout);
}

/* With no text to expect, the final header decides, however the body goes on or ends. */
/* NOLINTNEXTLINE(readability-non-const-parameter): the type is libcurl's */
static size_t on_header_line(char *line, size_t one, size_t size, void *data)
{
	const struct attempt *attempt = data;
	bool is_last =
		(*line == '\r' || *line == '\n') && transfer_status(&attempt->transfer) >= 200;

	return is_last && !attempt->check->expect.size ? 0 : size;
}

/* Reads no more than it takes to decide, so an endless reply costs nothing. */
static bool on_body(struct transfer *transfer, const char *data, size_t size)
{
	struct attempt *attempt = container_of(transfer, struct attempt, transfer);

	size = min(size, MAX_BODY - attempt->body_size);
	attempt->body = must_have(realloc(attempt->body, attempt->body_size + size + 1));
	memcpy(attempt->body + attempt->body_size, data, size);
	attempt->body_size += size;
	return attempt->body_size < MAX_BODY &&
	       !has_expected(attempt, attempt->body, attempt->body_size);
}

/* libcurl's details may quote the backend's certificate. */
static struct text tls_failure(const struct attempt *attempt, CURLcode result)
{
	struct text why = text("%s: %s", curl.easy_strerror(result), attempt->curl_error);

	for (char *c = why.s; *c; c++)
		if (!isprint((unsigned char)*c))
			*c = '?';
	return why;
}

static struct cause transfer_cause(CURLcode result, long error)
{
	if (result == CURLE_OPERATION_TIMEDOUT)
		error = ETIMEDOUT;
	return (struct cause){ error ? CAUSE_ERROR : CAUSE_HTTP, .detail = error };
}

static void on_response(struct transfer *transfer, CURLcode result)
{
	struct attempt *attempt = container_of(transfer, struct attempt, transfer);
	long status = transfer_status(transfer), error = 0, request_size = 0;

	curl.easy_getinfo(transfer->handle, CURLINFO_OS_ERRNO, &error);
	curl.easy_getinfo(transfer->handle, CURLINFO_REQUEST_SIZE, &request_size);
	attempt->has_connected = request_size;
	if (attempt->local_error ||
	    (result == CURLE_COULDNT_CONNECT && is_local(attempt, (int)error)))
		finish(attempt, UNDECIDED,
		       text("%s", strerror(attempt->local_error ?: (int)error)));
	else if (result == CURLE_OUT_OF_MEMORY || result == CURLE_SSL_CACERT_BADFILE)
		finish(attempt, UNDECIDED, text("%s", curl.easy_strerror(result)));
	else if (result == CURLE_PEER_FAILED_VERIFICATION || result == CURLE_SSL_CONNECT_ERROR)
		finish_failed(attempt, result == CURLE_SSL_CONNECT_ERROR,
			      (struct cause){ CAUSE_TLS }, tls_failure(attempt, result).s);
	else if (result != CURLE_OK && result != CURLE_WRITE_ERROR)
		finish_failed(attempt, error != ECONNREFUSED, transfer_cause(result, error),
			      curl.easy_strerror(result));
	else if (!statuses_accept(&attempt->check->status, status))
		finish_failed(attempt, false, (struct cause){ CAUSE_STATUS, .detail = status },
			      NULL);
	else if (!has_expected(attempt, attempt->body, attempt->body_size))
		finish_unexpected(attempt);
	else
		finish(attempt, PASSED, text("status %ld", status));
}

static curl_socket_t on_open_socket(void *attempt, curlsocktype purpose,
				    struct curl_sockaddr *address)
{
	return open_socket(attempt, SOCK_STREAM);
}

static void start_http(struct attempt *attempt)
{
	const struct check *check = attempt->check;
	struct text to = endpoint_text(&attempt->to);
	char url[1024], *bundle = NULL;
	CURL *handle;

	/* The host names the site and the certificate, and is never looked up. */
	snprintf(url, sizeof(url), "%s://%s%s", check->type == CHECK_HTTPS ? "https" : "http",
		 check->host[0] ? check->host : to.s, check->path);
	attempt->connect_to = curl.slist_append(NULL, text("::%s", to.s).s);
	attempt->transfer = (struct transfer){ .on_data = on_body, .on_end = on_response };
	transfer_prepare(&attempt->transfer, url, attempt->timeout);
	handle = attempt->transfer.handle;
	attempt->curl_error = allocate(CURL_ERROR_SIZE, 1);
	curl.easy_setopt(handle, CURLOPT_ERRORBUFFER, attempt->curl_error);
	curl.easy_setopt(handle, CURLOPT_CONNECT_TO, attempt->connect_to);
	curl.easy_setopt(handle, CURLOPT_DNS_CACHE_TIMEOUT, 0L);
	curl.easy_setopt(handle, CURLOPT_HEADERFUNCTION, on_header_line);
	curl.easy_setopt(handle, CURLOPT_HEADERDATA, attempt);
	curl.easy_setopt(handle, CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
	curl.easy_setopt(handle, CURLOPT_OPENSOCKETDATA, attempt);
	curl.easy_setopt(handle, CURLOPT_SSL_VERIFYPEER, check->verify ? 1L : 0L);
	curl.easy_setopt(handle, CURLOPT_SSL_VERIFYHOST, check->verify ? 2L : 0L);
	if (check->ca_file[0])
		curl.easy_setopt(handle, CURLOPT_CAINFO, check->ca_file);
	else
		curl.easy_getinfo(handle, CURLINFO_CAINFO, &bundle);
	/*
	 * With a folder of certificates too, libcurl would parse the file again for each attempt.
	 */
	if (check->ca_file[0] || bundle)
		curl.easy_setopt(handle, CURLOPT_CAPATH, NULL);
	transfer_run(&attempt->transfer, check->ca_file);
}

/* A script does not say whether the backend has answered, so the network may be to blame. */
static void on_script(int fd, short what, void *data)
{
	struct attempt *attempt = data;
	struct script_result result;
	struct cause cause;

	if (what & EV_TIMEOUT) {
		finish_with_errno(attempt, ETIMEDOUT);
		return;
	}
	if (script_read_result(fd, &result)) {
		finish(attempt, UNDECIDED, text("%s", failure()));
		return;
	}
	cause = WIFEXITED(result.status) ?
			(struct cause){ CAUSE_EXIT, .detail = WEXITSTATUS(result.status) } :
			(struct cause){ CAUSE_SIGNAL, .detail = WTERMSIG(result.status) };
	if (!result.status)
		finish_with_errno(attempt, 0);
	else if (!result.line.s[0])
		finish_failed(attempt, true, cause, NULL);
	else
		finish_failed(attempt, true, cause,
			      text("%s, and says %s", cause_text(cause, attempt->check).s,
				   quoted(result.line.s).s)
				      .s);
}

static void start_script(struct attempt *attempt)
{
	int fd = script_start(&attempt->check->command, attempt->service, &attempt->to);

	if (fd < 0) {
		finish(attempt, UNDECIDED, text("%s", failure()));
		return;
	}
	attempt->event = new_event(fd, EV_READ, on_script, attempt);
	after_ms(attempt->event, attempt->timeout);
}

void attempt_start(struct attempt *attempt)
{
	if (attempt->check->type == CHECK_SCRIPT)
		start_script(attempt);
	else if (attempt->check->type == CHECK_HTTP || attempt->check->type == CHECK_HTTPS)
		start_http(attempt);
	else
		start_socket(attempt);
}
