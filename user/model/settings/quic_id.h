/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A backend's quic-id: the server id that it puts into its connection ids. See abi/quic.h. */
#ifndef PCHLB_MODEL_SETTINGS_QUIC_ID_H
#define PCHLB_MODEL_SETTINGS_QUIC_ID_H

#include "abi/quic.h"
#include "base/text.h"

#define NO_QUIC_ID "none"

struct quic_id {
	uint8_t len; /* 0 if the backend has none */
	uint8_t bytes[PCHLB_MAX_SERVER_ID];
};

/* Hexadecimal digits, or "none". */
int quic_id_parse(const char *value, struct quic_id *id);
struct text quic_id_text(const struct quic_id *id);
/* The start of a connection id that has @id, with all other bytes 0. */
union pchlb_id_start quic_id_place(const struct quic_id *id);
uint64_t quic_id_name(const struct quic_id *id);

#endif
