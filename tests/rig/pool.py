# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A service on a wire, for tests that ask which backend each flow gets."""
import contextlib
import os
import struct
import threading

from .flood import checksum
from .netns import PCHLB
from .wire import ROUTER, frame, ip, transport

PORTS = range(1000, 1040)
TCP_FLAGS = {"F": 1, "S": 2, "R": 4, "A": 16}


def on_cpu(number):
    """The balancer gets a frame on the CPU that sends it."""
    os.sched_setaffinity(0, {number % os.cpu_count()})


class Pool:
    """It starts with backend 11. Only in dsr can send() tell the backends."""

    def __init__(self, wire, family, proto="tcp", options="", port=80, mode="dsr"):
        self.wire, self.family, self.proto = wire, family, proto
        self.service, self.port = family.service(port, proto), port
        self.templates = {}
        wire.host.add_service(self.service, f"--mode {mode} {options}", [family.lan(11)])

    def change(self, verb, backends, options=""):
        """The clients are made up, so the command gets no right to tell them of a reset."""
        addresses = " ".join(map(self.family.lan, backends))
        command = f"backend {verb} {self.service} {addresses} {options}"
        if verb in ("down", "del"):
            self.wire.host.run(f"setpriv --bounding-set -net_raw {PCHLB} {command}")
        else:
            self.wire.host.pchlb(command)

    def replace(self):
        """From now on the hash gives 12."""
        self.change("add", [12])
        self.change("drain", [11])

    def frame(self, port, flags="A", seq=1, client=None, payload=b""):
        """Scapy builds one frame of each kind, since it is too slow to build them all."""
        if (client, payload) not in self.templates:
            self.templates[client, payload] = bytes(frame(
                ip(self.family, client) / transport(self.proto, 0, self.port) / payload))
        data, l4 = bytearray(self.templates[client, payload]), 14 + self.family.header
        checksum_at, old = l4 + (16 if self.proto == "tcp" else 6), bytes(data[l4:])
        struct.pack_into("!H", data, l4, port)
        if self.proto == "tcp":
            struct.pack_into("!I", data, l4 + 4, seq)
            data[l4 + 13] = sum(TCP_FLAGS[flag] for flag in flags)
        data[checksum_at:checksum_at + 2] = bytes(2)
        data[checksum_at:checksum_at + 2] = checksum(checksum(old) + data[l4:])
        return bytes(data)

    def backends_of(self, frames):
        """Those of frames from different ports, in the order of the ports."""
        out = self.wire.flood(frames)
        return [data[5] for data in sorted(out, key=lambda data: data[14 + self.family.header:])]

    def send(self, flags="A", seq=1, ports=PORTS, **options):
        """The backend of each flow."""
        return self.backends_of([self.frame(port, flags, seq, **options) for port in ports])

    def fates(self, ports=PORTS):
        """Like send(), but with None for a connection that is reset at both ends."""
        l4, ends = 14 + self.family.header, {port: set() for port in ports}
        for data in self.wire.flood([self.frame(port) for port in ports]):
            source, dest = struct.unpack_from("!HH", data, l4)
            is_reset = self.proto == "tcp" and data[l4 + 13] & TCP_FLAGS["R"]
            ends[dest if data[5] == ROUTER else source].add(
                ("client" if data[5] == ROUTER else "backend") if is_reset else data[5])
        return [None if end == {"client", "backend"} else max(end) for end in ends.values()]

    def establish(self, ports=PORTS, **options):
        self.send("S", 0, ports, **options)
        return self.send(ports=ports, **options)

    @contextlib.contextmanager
    def kept_busy(self, ports):
        done, frames = threading.Event(), [self.frame(port) for port in ports]

        def send():
            while not done.wait(0.05):
                for data in frames:
                    self.wire.links[0].send(data)

        sender = threading.Thread(target=send)
        sender.start()
        try:
            yield
        finally:
            done.set()
            sender.join()
