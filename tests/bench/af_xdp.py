# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Sending frames of one size through an AF_XDP socket. The numbers are those of linux/if_xdp.h."""
import ctypes
import mmap
import socket
import struct

import numpy

AF_XDP, SOL_XDP = 44, 283
MMAP_OFFSETS, TX_RING, UMEM_REG, FILL_RING, COMPLETION_RING = 1, 3, 4, 5, 6
TX_PAGE, COMPLETION_PAGE, UNALIGNED, CHUNK = 0x80000000, 0x180000000, 1, 2048
DESCRIPTOR = numpy.dtype([("addr", "u8"), ("len", "u4"), ("options", "u4")])
LIBC = ctypes.CDLL(None, use_errno=True)


class Frames:
    """The rows of an array of bytes, in memory that several sockets can send from."""

    def __init__(self, rows):
        self.count, self.size = rows.shape
        self.memory = mmap.mmap(-1, rows.size + mmap.PAGESIZE)
        self.memory.write(rows.tobytes())


class Sender:
    def __init__(self, host, ifindex, frames, batch):
        """batch is a power of two."""
        self.frames, self.batch, self.sent = frames, batch, 0
        self.socket = sock = host.socket(AF_XDP, socket.SOCK_RAW, 0)
        address = ctypes.addressof(ctypes.c_char.from_buffer(frames.memory))
        sock.setsockopt(SOL_XDP, UMEM_REG,
                        struct.pack("2Q4I", address, len(frames.memory), CHUNK, 0, UNALIGNED, 0))
        for ring, size in ((TX_RING, batch), (COMPLETION_RING, batch), (FILL_RING, 1)):
            sock.setsockopt(SOL_XDP, ring, size)
        _, tx, _, done = struct.iter_unpack("4Q", sock.getsockopt(SOL_XDP, MMAP_OFFSETS, 128))
        self.produced, self.consumed, self.descriptors = self.map_ring(tx, TX_PAGE, DESCRIPTOR)
        self.completed, self.collected, _ = self.map_ring(done, COMPLETION_PAGE, numpy.dtype("u8"))
        name = struct.pack("2H3I", AF_XDP, 0, ifindex, 0, 0)
        with host.entered():
            assert not LIBC.bind(sock.fileno(), name, len(name)), ctypes.get_errno()

    def map_ring(self, offsets, page, kind):
        """Its producer, its consumer and its entries."""
        ring = mmap.mmap(self.socket.fileno(), offsets[2] + self.batch * kind.itemsize, offset=page)
        return (*(ctypes.c_uint32.from_buffer(ring, at) for at in offsets[:2]),
                numpy.frombuffer(ring, kind, self.batch, offsets[2]))

    def queue(self):
        """The next batch of the frames."""
        numbers = (self.sent + numpy.arange(self.batch)) % self.frames.count
        self.descriptors["addr"] = numbers * self.frames.size
        self.descriptors["len"] = self.frames.size
        self.collected.value = self.completed.value
        self.sent += self.batch
        self.produced.value = self.sent

    def send(self):
        """Each call into the kernel sends 32 frames."""
        fd = self.socket.fileno()
        for _ in range(self.batch):
            if self.consumed.value == self.produced.value:
                return
            LIBC.send(fd, None, 0, socket.MSG_DONTWAIT)
        raise TimeoutError("the socket has stopped sending")
