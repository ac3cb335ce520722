# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Holds a namespace's lock as a pchlb command does."""
import ctypes
import os
import platform
import struct

from .netns import libc

SYS_BPF = {"x86_64": 321, "aarch64": 280}[platform.machine()]
MAP_CREATE, HASH, ZERO_SEED = 0, 1, 1 << 6


def make_map(name, flags):
    """Returns the descriptor, or -1."""
    attr = struct.pack("7I16s", HASH, 1, 1, 1, flags, 0, 0, name.encode())
    return libc.syscall(SYS_BPF, MAP_CREATE, ctypes.c_char_p(attr), len(attr))


def ticket_name(host, kind):
    return f"pchlb_{kind}{os.fstat(host.fd).st_ino:08x}"


class Ticket:
    """It joins the queue, but does not wait for its turn."""

    def __init__(self, host, kind):
        self.file = host.stack.enter_context(open(make_map(ticket_name(host, kind), ZERO_SEED)))

    def close(self):
        self.file.close()
