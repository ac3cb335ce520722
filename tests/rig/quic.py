# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""QUIC for tests: headers made by hand, Debian's ngtcp2, and a NAT that rebinds on demand."""
import contextlib
import random
import selectors
import socket
import struct
import subprocess
import threading

from .netns import BUILD, PATIENCE, eventually

VERSION_2 = 0x6b3343cf
INITIAL, EARLY_DATA, HANDSHAKE = 0, 1, 2  # the types of long header in version 1
PORT = 443
# Too large for a server to send before the client has acknowledged some of it.
DOCUMENT = random.Random(1).randbytes(40_000)


def short_header(connection_id, flags=0x41):
    return bytes([flags]) + connection_id + bytes(range(100, 124))


def long_header(connection_id, kind=HANDSHAKE, version=1, source_id=b"client"):
    return (struct.pack("!BIB", 0xc0 | kind << 4, version, len(connection_id)) + connection_id
            + bytes([len(source_id)]) + source_id + bytes(24))


def serve(hosts, family, folder, with_ids=False):
    """Starts a server on each host. With ids, the host's number is its server id."""
    key, certificate = folder / "quic.key", folder / "quic.pem"
    (folder / "document").write_bytes(DOCUMENT)
    for host in hosts:
        if not key.exists():
            host.run("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 "
                     f"-subj /CN=quic.test -keyout {key} -out {certificate}")
        preloaded = {"LD_PRELOAD": BUILD / "tests/networks/server_id.so",
                     "SERVER_ID": f"{host.number:x}"}
        host.start(f"/usr/sbin/gtlsserver -q --timeout=300s --handshake-timeout=300s -d {folder} "
                   f"{family.vip} {PORT} {key} {certificate}", stdout=subprocess.DEVNULL,
                   stderr=subprocess.DEVNULL, env=preloaded if with_ids else None)
    for host in hosts:
        eventually(lambda: host.run(f"ss -Hlun sport {PORT}").stdout)


class Download:
    """One client, which fetches the document and exits."""

    def __init__(self, host, folder, address, port, options=""):
        folder.mkdir()
        self.path = folder / "document"
        self.process = host.start(
            f"gtlsclient -q --timeout=300s --handshake-timeout=300s --exit-on-all-streams-close "
            f"--download={folder} {options} {address} {port} https://quic.test/document",
            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def succeeds(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(3 * PATIENCE)
        return self.path.exists() and self.path.read_bytes() == DOCUMENT


class Nat(threading.Thread):
    """Relays the datagrams of clients on loopback to the VIP.

    Until rebind(), it holds back those that start with a short header. So each connection finishes
    its handshake, and can do nothing more from its first port.
    """

    def __init__(self, host, family):
        super().__init__(daemon=True)
        self.host, self.family, self.lock = host, family, threading.Lock()
        self.outside, self.held, self.confirmed, self.running = {}, [], set(), True
        self.selector = host.stack.enter_context(selectors.DefaultSelector())
        self.inside = host.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.inside.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.inside.bind(("127.0.0.1", 0))
        self.selector.register(self.inside, selectors.EVENT_READ)
        self.sockets = host.stack.enter_context(contextlib.ExitStack())
        self.start()
        host.stack.callback(self.stop)

    def stop(self):
        self.running = False
        self.join()

    def bind(self, client):
        with self.host.entered():
            sock = self.sockets.enter_context(socket.socket(self.family.af, socket.SOCK_DGRAM))
        sock.bind((self.family.client(), 0))
        if client in self.outside:
            self.selector.unregister(self.outside[client])
        self.outside[client] = sock
        self.selector.register(sock, selectors.EVENT_READ, client)

    def send(self, client, data):
        self.outside[client].sendto(data, (self.family.vip, PORT))

    def relay(self, key):
        data, sender = key.fileobj.recvfrom(70000, socket.MSG_DONTWAIT)
        if key.data:
            self.inside.sendto(data, key.data)
            return
        if sender not in self.outside:
            self.bind(sender)
        if self.held is not None and not data[0] & 0x80:
            self.held.append((sender, data))
            self.confirmed.add(sender)
        else:
            self.send(sender, data)

    def run(self):
        while self.running:
            for key, _ in self.selector.select(0.02):
                with self.lock, contextlib.suppress(OSError):
                    self.relay(key)

    def open(self, folder, count):
        """Returns when each client has answered its server's first short header."""
        downloads = []
        for n in range(count):
            downloads.append(Download(self.host, folder / f"client{n}", *self.inside.getsockname()))
            eventually(lambda: len(self.confirmed) > n - 8, 3 * PATIENCE)
        eventually(lambda: len(self.confirmed) == count, 3 * PATIENCE)
        return downloads

    def clients(self):
        """As the balancer sees them."""
        with self.lock:
            return [self.family.join(*sock.getsockname()[:2]) for sock in self.outside.values()]

    def rebind(self):
        """Gives each client a new port, and lets its datagrams pass."""
        with self.lock:
            for client in self.outside:
                self.bind(client)
            for client, data in self.held:
                self.send(client, data)
            self.held = None
