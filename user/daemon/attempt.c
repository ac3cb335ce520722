// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <netinet/in.h>
#include <unistd.h>

#include "attempt.h"

#define MAX_BODY 65536 /* in which to find what is expected */

void attempt_stop(struct attempt *attempt)
{
	if (attempt->event) {
		int fd = event_get_fd(attempt->event);

		event_free(attempt->event);
		close(fd);
	}
	transfer_stop(&attempt->transfer);
	if (attempt->connect_to)
		curl.slist_free_all(attempt->connect_to);
	free(attempt->body);
	*attempt = (struct attempt){ attempt->check, attempt->to, attempt->steering,
				     attempt->on_outcome };
}

static void finish(struct attempt *attempt, enum outcome outcome, struct text why)
{
	attempt_stop(attempt);
	attempt->on_outcome(attempt, outcome, why.s);
}

static bool is_local(int error)
{
	return error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS ||
	       error == EADDRNOTAVAIL || error == EADDRINUSE || error == EAGAIN || error == EPERM;
}

static void finish_with_errno(struct attempt *attempt, int error)
{
	finish(attempt,
	       !error	       ? PASSED :
	       is_local(error) ? UNDECIDED :
				 FAILED,
	       text("%s", strerror(error)));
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
	if (fd >= 0)
		close(fd);
	return -1;
}

static bool has_expected(const struct attempt *attempt, const char *data, size_t size)
{
	const char *expect = attempt->check->expect;

	return !*expect || (size && memmem(data, size, expect, strlen(expect)));
}

static void on_socket(int fd, short what, void *data)
{
	static char reply[MAX_BODY];
	struct attempt *attempt = data;
	socklen_t len = sizeof(int);
	ssize_t size;
	int error = ETIMEDOUT;

	if (what & EV_WRITE)
		getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &len);
	if (what & EV_READ) {
		size = recv(fd, reply, sizeof(reply), 0);
		error = size < 0 ? errno : 0;
		if (size >= 0 && !has_expected(attempt, reply, size)) {
			finish(attempt, FAILED,
			       text("the reply lacks %s", quoted(attempt->check->expect).s));
			return;
		}
	}
	finish_with_errno(attempt, error);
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
	attempt->event = new_event(fd, udp ? EV_READ : EV_WRITE, on_socket, attempt);
	if ((connect(fd, (struct sockaddr *)&to, len) && errno != EINPROGRESS) ||
	    (udp && send(fd, check->send, strlen(check->send), 0) < 0))
		finish_with_errno(attempt, errno);
	else
		after_ms(attempt->event, check->timeout);
}

/* Reads no more than it takes to decide, so an endless reply costs nothing. */
static bool on_body(struct transfer *transfer, const char *data, size_t size)
{
	struct attempt *attempt = container_of(transfer, struct attempt, transfer);

	if (!attempt->check->expect[0])
		return false;
	size = min(size, MAX_BODY - attempt->body_size);
	attempt->body = must_have(realloc(attempt->body, attempt->body_size + size + 1));
	memcpy(attempt->body + attempt->body_size, data, size);
	attempt->body_size += size;
	return attempt->body_size < MAX_BODY &&
	       !has_expected(attempt, attempt->body, attempt->body_size);
}

static void on_response(struct transfer *transfer, CURLcode result)
{
	struct attempt *attempt = container_of(transfer, struct attempt, transfer);
	long status = transfer_status(transfer), error = 0;

	curl.easy_getinfo(transfer->handle, CURLINFO_OS_ERRNO, &error);
	if (attempt->local_error || (result == CURLE_COULDNT_CONNECT && is_local((int)error)))
		finish(attempt, UNDECIDED,
		       text("%s", strerror(attempt->local_error ?: (int)error)));
	else if (result == CURLE_OUT_OF_MEMORY || result == CURLE_SSL_CACERT_BADFILE)
		finish(attempt, UNDECIDED, text("%s", curl.easy_strerror(result)));
	else if (result != CURLE_OK && result != CURLE_WRITE_ERROR)
		finish(attempt, FAILED, text("%s", curl.easy_strerror(result)));
	else if (attempt->check->status ? status != attempt->check->status :
					  status < 200 || status > 399)
		finish(attempt, FAILED, text("status %ld", status));
	else if (!has_expected(attempt, attempt->body, attempt->body_size))
		finish(attempt, FAILED,
		       text("the body lacks %s", quoted(attempt->check->expect).s));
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
	transfer_prepare(&attempt->transfer, url, check->timeout);
	handle = attempt->transfer.handle;
	curl.easy_setopt(handle, CURLOPT_CONNECT_TO, attempt->connect_to);
	curl.easy_setopt(handle, CURLOPT_DNS_CACHE_TIMEOUT, 0L);
	curl.easy_setopt(handle, CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
	curl.easy_setopt(handle, CURLOPT_OPENSOCKETDATA, attempt);
	curl.easy_setopt(handle, CURLOPT_SSL_VERIFYPEER, check->verify ? 1L : 0L);
	curl.easy_setopt(handle, CURLOPT_SSL_VERIFYHOST, check->verify ? 2L : 0L);
	if (check->ca_file[0])
		curl.easy_setopt(handle, CURLOPT_CAINFO, check->ca_file);
	else
		curl.easy_getinfo(handle, CURLINFO_CAINFO, &bundle);
	/* With a folder of certificates too, libcurl would parse the file again for each attempt.
	 */
	if (check->ca_file[0] || bundle)
		curl.easy_setopt(handle, CURLOPT_CAPATH, NULL);
	transfer_run(&attempt->transfer);
}

void attempt_start(struct attempt *attempt)
{
	if (attempt->check->type == CHECK_HTTP || attempt->check->type == CHECK_HTTPS)
		start_http(attempt);
	else
		start_socket(attempt);
}
