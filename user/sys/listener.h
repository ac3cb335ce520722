/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Asking the kernel whether a server of this host would get a packet. */
#ifndef PCHLB_SYS_LISTENER_H
#define PCHLB_SYS_LISTENER_H

#include "model/address/address.h"

/* It sends no packet. False too if the kernel lacks the module that tells, such as tcp_diag. */
bool has_listener(const struct endpoint *at, uint8_t proto);

#endif
