/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* "pchlb doctor --probe": a real connection through the datapath to each backend. */
#ifndef PCHLB_DOCTOR_PROBE_H
#define PCHLB_DOCTOR_PROBE_H

#include "findings.h"
#include "handshakes.h"

/*
 * Probes each live backend of each service, and adds what is wrong to @findings. @from is indexed
 * by "is IPv4". Where it is set, it is the address of this host that stands for a client.
 */
int doctor_probe(struct probes *probes, struct findings *findings, const union pchlb_addr from[2]);

#endif
