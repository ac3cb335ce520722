// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
/*
 * Preloaded, makes ngtcp2's server put the 3 bytes of SERVER_ID into its connection ids, in the
 * plaintext form of QUIC-LB. The server takes each id from one call for random bytes, and nothing
 * else that it asks for has that size.
 */
#include <stdint.h>
#include <stdlib.h>
#include <sys/random.h>

#define ID_BYTES 18

int gnutls_rnd(int level, void *data, size_t size)
{
	unsigned long server_id = strtoul(getenv("SERVER_ID") ?: "0", NULL, 16);
	uint8_t *bytes = data;

	if (getrandom(data, size, 0) != (ssize_t)size)
		return -1;
	if (size == ID_BYTES) {
		bytes[0] = ID_BYTES - 1;
		for (int i = 3; i > 0; i--, server_id >>= 8)
			bytes[i] = server_id;
	}
	return 0;
}
