# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The records of sync, written apart from user/sync/wire/record.c, so that they pin its format."""
import socket
import struct

ESTABLISHED, CLOSING = 1, 2


def record(kind, body=b""):
    return struct.pack("!BH", kind, len(body)) + body


def address(text):
    return socket.inet_pton(socket.AF_INET6, text if ":" in text else f"::ffff:{text}")


def service(family):
    return address(family.vip) + struct.pack("!HHBB", 80, 80, socket.IPPROTO_TCP, 0)


def hello(version=1):
    return record(1, struct.pack("!HQ", version, 7))


def lease(family, backend, state=ESTABLISHED, left=60_000, news=True):
    return service(family) + address(family.lan(backend)) + struct.pack(
        "!HqBB", 0, left, state, news)


def flow(family, port, backend, table=0, more=b"", **fields):
    return record(4, lease(family, backend, **fields) + bytes([table]) + address(family.client())
                  + struct.pack("!HH", port, 80) + more)


def translation(family, port, backend, **fields):
    return record(5, lease(family, backend, **fields) + address(family.client()) * 2
                  + struct.pack("!HHIBHHIB", port, 80, 0, 1, 80, port, 0, 1))


def history(family, sizes, hold=0):
    return record(6, service(family) + struct.pack("!IIIBB", 0, hold, 0, True, len(sizes))
                  + b"".join(struct.pack("!QQIIB", 1, 0, size, 60_000, 0) for size in sizes))


def run(table, first, count, backend, admit=100):
    return record(7, struct.pack("!BBII", table, admit, first, count) + address(backend) + bytes(2))


END_OF_PASS, HISTORY_END = record(2, struct.pack("!QB", 1, True)), record(8)
