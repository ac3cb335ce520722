/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* A driver can lose a frame after XDP has counted it as sent. Only its own counters show that. */
#ifndef PCHLB_DOCTOR_XDP_ERRORS_H
#define PCHLB_DOCTOR_XDP_ERRORS_H

#include "findings.h"
#include "sys/hooks.h"

struct xdp_errors {
	struct watched_nic *items;
	size_t count;
};

/* Reads the counters of each NIC that runs the balancer in native XDP. */
void xdp_errors_start(struct xdp_errors *errors, const struct survey *survey);
/* Reads them again, and reports those that have risen. */
void xdp_errors_end(struct findings *findings, const struct xdp_errors *errors);
void xdp_errors_free(struct xdp_errors *errors);

#endif
