// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include "cause.h"

struct text cause_text(struct cause cause, const struct check *check)
{
	switch ((enum cause_kind)cause.kind) {
	case CAUSE_ERROR:
		return text("%s", strerror(cause.detail));
	case CAUSE_STATUS:
		return text("status %u", cause.detail);
	case CAUSE_UNEXPECTED:
		return text("the %s lacks '%s'",
			    check->type == CHECK_HTTP || check->type == CHECK_HTTPS ? "body" :
										      "reply",
			    bytes_text(&check->expect).s);
	case CAUSE_DNS:
		return text("the reply is an error, or no answer to the query");
	case CAUSE_TLS:
		return text("the TLS handshake fails");
	case CAUSE_HTTP:
		return text("the reply is not HTTP, or is cut short");
	case CAUSE_EXIT:
		return text("the script exits with status %u", cause.detail);
	case CAUSE_SIGNAL:
		return text("the script is ended by signal %u", cause.detail);
	case CAUSE_AGENT:
		return text("its agent says so");
	case CAUSE_WAY:
		return text("this host's own link, route or gateway to it is broken");
	case CAUSE_NOT_RUN:
		return text("the daemon gets no result, and its log says why");
	case CAUSE_NONE:
		break;
	}
	return text("it has yet to pass");
}
