/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/*
 * Trying many TCP handshakes at once, within a bounded time and number of descriptors. Each that
 * succeeds is followed by a packet of full size.
 */
#ifndef PCHLB_DOCTOR_HANDSHAKES_H
#define PCHLB_DOCTOR_HANDSHAKES_H

#include "control/via_vip.h"

enum probe_result {
	PROBE_SKIPPED,
	PROBE_ANSWERED,
	PROBE_REFUSED,
	PROBE_SILENT,
	PROBE_UNREACHABLE, /* an ICMP error came back */
	PROBE_STALLED, /* the handshake works, but a packet of full size is lost */
	PROBE_RESULTS,
};

struct probe {
	struct service_key service;
	struct endpoint backend;
	struct steering steering;
	struct endpoint vip; /* with the port 0, the probe is skipped */
	enum probe_result result;
	int error; /* the errno that it ended with; 0 if it was answered or never began */
	uint32_t size; /* of the packet that was lost, if it has stalled */
	int size_error; /* the errno, if this host could send no such packet */
};

struct probes {
	struct probe *items;
	size_t count;
};

void probes_free(struct probes *probes);

/*
 * Sets the result of each probe. It calls @keep_going several times a second, and stops if that
 * returns false. Probes that get no turn stay skipped.
 */
void handshakes_run(struct probes *probes, bool (*keep_going)(void *data), void *data);

#endif
