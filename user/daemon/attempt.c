// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <errno.h>
#include <netinet/in.h>
#include <unistd.h>

#include "attempt.h"

#define MOST_BODY 65536 /* in which to find what is expected */

void probe_stop(struct probe *probe)
{
	if (probe->event) {
		int fd = event_get_fd(probe->event);

		event_free(probe->event);
		close(fd);
	}
	transfer_stop(&probe->transfer);
	if (probe->connect_to)
		curl.slist_free_all(probe->connect_to);
	free(probe->body);
	*probe = (struct probe){ probe->check, probe->to, probe->mark, probe->on_outcome };
}

static void finish(struct probe *probe, enum outcome outcome, struct text why)
{
	probe_stop(probe);
	probe->on_outcome(probe, outcome, why.s);
}

static bool is_local(int error)
{
	return error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS ||
	       error == EADDRNOTAVAIL || error == EADDRINUSE || error == EAGAIN || error == EPERM;
}

static void finish_with_errno(struct probe *probe, int error)
{
	finish(probe,
	       !error	       ? PASSED :
	       is_local(error) ? UNDECIDED :
				 FAILED,
	       text("%s", strerror(error)));
}

/* Closing it sends a reset, or thousands of checks a second would leave no port free. */
static int open_socket(struct probe *probe, int type)
{
	int fd = socket(addr_family(&probe->to.addr), type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct linger reset = { .l_onoff = true };

	if (fd >= 0 && !setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset)) &&
	    (!probe->mark ||
	     !setsockopt(fd, SOL_SOCKET, SO_MARK, &probe->mark, sizeof(probe->mark))))
		return fd;
	probe->local_error = errno;
	if (fd >= 0)
		close(fd);
	return -1;
}

static bool has_expected(const struct probe *probe, const char *data, size_t size)
{
	const char *expect = probe->check->expect;

	return !*expect || (size && memmem(data, size, expect, strlen(expect)));
}

static void on_socket(int fd, short what, void *data)
{
	static char reply[MOST_BODY];
	struct probe *probe = data;
	socklen_t len = sizeof(int);
	ssize_t size;
	int error = ETIMEDOUT;

	if (what & EV_WRITE)
		getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &len);
	if (what & EV_READ) {
		size = recv(fd, reply, sizeof(reply), 0);
		error = size < 0 ? errno : 0;
		if (size >= 0 && !has_expected(probe, reply, size)) {
			finish(probe, FAILED,
			       text("the reply lacks %s", quoted(probe->check->expect).s));
			return;
		}
	}
	finish_with_errno(probe, error);
}

static void start_socket(struct probe *probe)
{
	const struct check *check = probe->check;
	bool udp = check->type == CHECK_UDP;
	int fd = open_socket(probe, udp ? SOCK_DGRAM : SOCK_STREAM);
	struct sockaddr_storage to;
	socklen_t len = endpoint_sockaddr(&probe->to, &to);

	if (fd < 0) {
		finish(probe, UNDECIDED, text("%s", strerror(probe->local_error)));
		return;
	}
	probe->event = new_event(fd, udp ? EV_READ : EV_WRITE, on_socket, probe);
	if ((connect(fd, (struct sockaddr *)&to, len) && errno != EINPROGRESS) ||
	    (udp && send(fd, check->send, strlen(check->send), 0) < 0))
		finish_with_errno(probe, errno);
	else
		after_ms(probe->event, check->timeout);
}

/* Reads no more than it takes to decide, so an endless reply costs nothing. */
static bool on_body(struct transfer *transfer, const char *data, size_t size)
{
	struct probe *probe = container_of(transfer, struct probe, transfer);

	if (!probe->check->expect[0])
		return false;
	size = min(size, MOST_BODY - probe->body_size);
	probe->body = must_have(realloc(probe->body, probe->body_size + size + 1));
	memcpy(probe->body + probe->body_size, data, size);
	probe->body_size += size;
	return probe->body_size < MOST_BODY && !has_expected(probe, probe->body, probe->body_size);
}

static void on_response(struct transfer *transfer, CURLcode result)
{
	struct probe *probe = container_of(transfer, struct probe, transfer);
	long status = transfer_status(transfer), error = 0;

	curl.easy_getinfo(transfer->handle, CURLINFO_OS_ERRNO, &error);
	if (probe->local_error || (result == CURLE_COULDNT_CONNECT && is_local((int)error)))
		finish(probe, UNDECIDED, text("%s", strerror(probe->local_error ?: (int)error)));
	else if (result == CURLE_OUT_OF_MEMORY || result == CURLE_SSL_CACERT_BADFILE)
		finish(probe, UNDECIDED, text("%s", curl.easy_strerror(result)));
	else if (result != CURLE_OK && result != CURLE_WRITE_ERROR)
		finish(probe, FAILED, text("%s", curl.easy_strerror(result)));
	else if (probe->check->status ? status != probe->check->status :
					status < 200 || status > 399)
		finish(probe, FAILED, text("status %ld", status));
	else if (!has_expected(probe, probe->body, probe->body_size))
		finish(probe, FAILED, text("the body lacks %s", quoted(probe->check->expect).s));
	else
		finish(probe, PASSED, text("status %ld", status));
}

static curl_socket_t on_open_socket(void *probe, curlsocktype purpose,
				    struct curl_sockaddr *address)
{
	return open_socket(probe, SOCK_STREAM);
}

static void start_http(struct probe *probe)
{
	const struct check *check = probe->check;
	struct text to = endpoint_text(&probe->to);
	char url[1024], *bundle = NULL;
	CURL *handle;

	/* The host names the site and the certificate, and is never looked up. */
	snprintf(url, sizeof(url), "%s://%s%s", check->type == CHECK_HTTPS ? "https" : "http",
		 check->host[0] ? check->host : to.s, check->path);
	probe->connect_to = curl.slist_append(NULL, text("::%s", to.s).s);
	probe->transfer = (struct transfer){ .on_data = on_body, .on_end = on_response };
	transfer_prepare(&probe->transfer, url, check->timeout);
	handle = probe->transfer.handle;
	curl.easy_setopt(handle, CURLOPT_CONNECT_TO, probe->connect_to);
	curl.easy_setopt(handle, CURLOPT_DNS_CACHE_TIMEOUT, 0L);
	curl.easy_setopt(handle, CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
	curl.easy_setopt(handle, CURLOPT_OPENSOCKETDATA, probe);
	curl.easy_setopt(handle, CURLOPT_SSL_VERIFYPEER, check->verify ? 1L : 0L);
	curl.easy_setopt(handle, CURLOPT_SSL_VERIFYHOST, check->verify ? 2L : 0L);
	if (check->ca_file[0])
		curl.easy_setopt(handle, CURLOPT_CAINFO, check->ca_file);
	else
		curl.easy_getinfo(handle, CURLINFO_CAINFO, &bundle);
	/* With a folder of certificates too, libcurl would parse the file again for each probe. */
	if (check->ca_file[0] || bundle)
		curl.easy_setopt(handle, CURLOPT_CAPATH, NULL);
	transfer_run(&probe->transfer);
}

void probe_start(struct probe *probe)
{
	if (probe->check->type == CHECK_HTTP || probe->check->type == CHECK_HTTPS)
		start_http(probe);
	else
		start_socket(probe);
}
