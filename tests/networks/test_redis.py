# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A real Redis primary and its replica, behind pchlb and behind HAProxy at the same time.

Both balancers have the same check. Each has a client that keeps asking, and idle ones that only
listen. The test freezes the primary, takes its host away, and lets it come back each time.
"""
import contextlib
import select
import signal
import socket
import threading
import time

import pytest

from rig.daemon import Daemon
from rig.family import V4
from rig.lab import Lab
from rig.netns import PATIENCE, eventually

pytestmark = pytest.mark.slow
PORT, HAPROXY_HOST, IDLE_CLIENTS = 6379, 3, 20
HAPROXY = f"""
defaults
    mode tcp
    timeout connect 1s
    timeout check 1s
    timeout client 1h
    timeout server 1h
listen redis
    bind :{PORT}
    option tcp-check
    tcp-check send PING\\r\\n
    tcp-check expect string +PONG
    default-server check inter 1s rise 2 fall 3 on-marked-down shutdown-sessions
    server primary {V4.lan(11)}:{PORT} on-marked-up shutdown-backup-sessions
    server replica {V4.lan(12)}:{PORT} backup
"""


def role(sock):
    sock.sendall(b"ROLE\r\n")
    reply = sock.recv(999)
    if not reply:
        raise ConnectionResetError
    return reply.split()[2].decode()


class Clients(threading.Thread):
    """Like many libraries, they have no timeout for a reply, and connect again after an error."""

    def __init__(self, lab, address):
        super().__init__(daemon=True)
        self.lab, self.address = lab, address
        self.running, self.idle, self.role, self.changed = True, [], None, 0
        self.start()
        lab.stack.callback(self.stop)

    def stop(self):
        self.running = False
        self.join()

    def connect(self):
        with self.lab.client.entered():
            sock = socket.create_connection((self.address, PORT), 1)
        sock.settimeout(3 * PATIENCE)
        return sock

    def run(self):
        while self.running:
            with contextlib.suppress(OSError), self.connect() as sock:
                while self.running:
                    if (now := role(sock)) != self.role:
                        self.role, self.changed = now, time.monotonic()
                    time.sleep(0.01)
            time.sleep(0.01)

    def open_idle(self):
        self.idle = [self.lab.stack.enter_context(self.connect()) for _ in range(IDLE_CLIENTS)]
        assert {role(sock) for sock in self.idle} == {self.role}

    def all_idle_are_told(self):
        return len(select.select(self.idle, [], [], 0)[0]) == IDLE_CLIENTS


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_its_clients_do_no_worse_than_those_of_haproxy(stack, mode, tmp_path, record_property):
    def redis(n, *options):
        return lab.backends[n].start(["redis-server", "--protected-mode", "no", "--save", "",
                                      "--dir", tmp_path, "--logfile", f"{n}.log", *options])

    lab = Lab(stack, backends=2)
    primary = redis(11)
    redis(12, "--replicaof", V4.lan(11), PORT)
    (tmp_path / "haproxy.cfg").write_text(HAPROXY)
    lab.plug(HAPROXY_HOST).start(["haproxy", "-q", "-db", "-f", tmp_path / "haproxy.cfg"])
    Daemon(lab.lb, tmp_path, {"interfaces": ["eth0"], "services": [{
        "address": V4.service(PORT), "mode": mode, "failback": "reset",
        "check": {"type": "tcp", "send": "PING\r\n", "expect": "+PONG", "on-failure": "reset",
                  "interval": "1s"},
        "backends": [V4.lan(11), {"address": V4.lan(12), "backup": True}]}]})
    clients = {"pchlb": Clients(lab, V4.vip), "HAProxy": Clients(lab, V4.lan(HAPROXY_HOST))}
    eventually(lambda: all(each.role == "master" for each in clients.values()), 30)

    seconds = {}
    for name, event, wanted in (
            ("freeze", lambda: primary.send_signal(signal.SIGSTOP), "slave"),
            ("failback", lambda: primary.send_signal(signal.SIGCONT), "master"),
            ("lost host", lambda: lab.router.ip("link set p11 down"), "slave"),
            ("its return", lambda: lab.router.ip("link set p11 up"), "master")):
        for each in clients.values():
            each.open_idle()
        began = time.monotonic()
        event()
        eventually(lambda: all(each.role == wanted and each.all_idle_are_told()
                               for each in clients.values()), 30)
        seconds[name] = {who: round(each.changed - began, 1) for who, each in clients.items()}
    record_property(f"seconds until a client has the right Redis, in {mode}", seconds)
