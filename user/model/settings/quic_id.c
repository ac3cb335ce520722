// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
#include <ctype.h>

#include "base/error.h"
#include "quic_id.h"

int quic_id_parse(const char *value, struct quic_id *id)
{
	const char *at = value + (strncasecmp(value, "0x", 2) ? 0 : 2);

	*id = (struct quic_id){};
	if (!strcasecmp(value, NO_QUIC_ID))
		return 0;
	do {
		at += id->len && (*at == ':' || *at == ' ');
		if (!isxdigit((unsigned char)at[0]) || !isxdigit((unsigned char)at[1]))
			return fail(
				"%s is not a server id; write two hexadecimal digits for each byte, like 0a01, or " NO_QUIC_ID,
				quoted(value).s);
		if (id->len == sizeof(id->bytes))
			return fail("%s is longer than the limit of %zu bytes", quoted(value).s,
				    sizeof(id->bytes));
		id->bytes[id->len++] = strtoul(text("%.2s", at).s, NULL, 16);
		at += 2;
	} while (*at);
	return 0;
}

struct text quic_id_text(const struct quic_id *id)
{
	struct text result = text("%s", id->len ? "" : NO_QUIC_ID);

	for_each(byte, id->bytes, id->len)
		result = text("%s%02x", result.s, *byte);
	return result;
}

union pchlb_id_start quic_id_place(const struct quic_id *id)
{
	union pchlb_id_start start = {};

	memcpy(start.bytes + 1, id->bytes, id->len);
	return start;
}

uint64_t quic_id_name(const struct quic_id *id)
{
	union pchlb_id_start start = quic_id_place(id);

	return pchlb_server_id_name(start.words[0], start.words[1]);
}
