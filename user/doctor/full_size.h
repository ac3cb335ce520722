/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Finding out whether an open TCP connection carries a packet of full size.
 *
 * The packet claims to repeat data from before the connection began. The backend's kernel
 * acknowledges it and throws it away, so the server reads nothing. If no acknowledgement comes, a
 * small packet of the same kind shows whether the size is to blame.
 */
#ifndef PCHLB_DOCTOR_FULL_SIZE_H
#define PCHLB_DOCTOR_FULL_SIZE_H

#include "model/address/address.h"

enum size_verdict {
	SIZE_PENDING,
	SIZE_PASSES,
	SIZE_IS_LOST,
	SIZE_UNKNOWN, /* the backend has reset the connection, or ignores the small packet too */
};

struct size_trial {
	struct endpoint from, to;
	uint32_t fwmark;
	uint32_t seq, ack; /* the connection's next numbers */
	uint32_t size; /* of the IP packet; 0 until the trial has begun */
	uint32_t sent; /* packets, since the size was set */
	uint32_t bare_segments; /* those without data that the connection had received before */
	uint8_t tcp_state;
	uint64_t due_ms;
};

/* The raw socket that all trials of one family share. Returns a negative errno if it fails. */
int size_socket_open(int family);

/* @connection is a TCP socket whose handshake is complete. Returns false if it has ended since. */
bool size_trial_begin(struct size_trial *trial, int connection, const struct endpoint *to,
		      uint32_t fwmark);
/* Sends a packet if one is due. Call it often, until it gives a verdict. */
enum size_verdict size_trial_advance(struct size_trial *trial, int connection, int raw);
/* Takes the ICMP errors that @raw has got. As for any sender, a smaller MTU is then the full size.
 */
void size_trials_learn(struct size_trial *trials, size_t count, int raw);

#endif
