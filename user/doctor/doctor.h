/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Finding what fails silently. */
#ifndef PCHLB_DOCTOR_DOCTOR_H
#define PCHLB_DOCTOR_DOCTOR_H

#include "findings.h"

/* Takes about a second. Fails if there is neither a balancer nor an agent. */
int doctor_examine(struct findings *findings);

#endif
