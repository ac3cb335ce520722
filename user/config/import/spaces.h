/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */
/* Text that was copied from a web page has Unicode's spaces in place of ASCII's. */
#ifndef PCHLB_CONFIG_IMPORT_SPACES_H
#define PCHLB_CONFIG_IMPORT_SPACES_H

/* A copy of @text in which those, and tabs, are plain spaces. The caller frees it. */
char *with_plain_spaces(const char *text);

#endif
