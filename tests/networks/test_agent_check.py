# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Backends that report their load and state in HAProxy's agent-check protocol."""
import collections
import contextlib
import socket
import time

from rig.checks import checked, config
from rig.daemon import Daemon
from rig.family import V4
from rig.netns import eventually

CHECK = {"type": "agent", "port": 7}


class Reporter:
    """Sends the parts of its reply one by one, and closes."""

    def __init__(self, lab, n, family, asked=False):
        self.parts, self.requests, self.asked = [b"100%\n"], [], asked
        listener = lab.backends[n].socket(family.af, socket.SOCK_STREAM)
        listener.bind((family.lan(n), 7))
        listener.listen()
        lab.servers.watch(listener, self.reply, None)

    def reply(self, listener, _):
        request = None
        with contextlib.suppress(OSError), listener.accept()[0] as sock:
            sock.settimeout(2)
            request = sock.recv(100) if self.asked else None
            for index, part in enumerate(self.parts):
                time.sleep(0.01 * bool(index))
                sock.sendall(part)
        self.requests.append(request)

    def say(self, *parts):
        self.parts = parts
        checked(self, 3)


def test_a_backend_at_half_gets_half_of_its_share(lab, family, tmp_path):
    def chosen(ports):
        counts = collections.Counter()
        for port in ports:
            connection = lab.connect(family, source=(family.client(), port))
            counts[connection.backend] += 1
            connection.sock.close()
        return counts

    reporters = {n: Reporter(lab, n, family) for n in (11, 12)}
    daemon = Daemon(lab.lb, tmp_path, config(family, CHECK, reporters))
    connections = [lab.connect(family) for _ in range(40)]
    reporters[12].say(b"50%\n")
    eventually(lambda: abs(daemon.backends()[family.lan(12)]["expected_share"] - 0.25) < 1e-6)
    counts = chosen(range(20000, 21500))
    print(counts)
    assert 0.21 < counts["12"] / 1500 < 0.29
    reporters[12].say(b"drain\n")
    eventually(lambda: not daemon.backends()[family.lan(12)]["available"])
    assert set(chosen(range(22000, 22050))) == {"11"}
    assert {item.backend for item in connections} == {"11", "12"}
    assert all(item.echo(b"still here") == item.backend for item in connections)


def test_the_words_of_the_protocol(lab, tmp_path):
    def state():
        backend = daemon.backends()[V4.lan(12)]
        return ("failing" if backend["failing"] else
                100 - backend["load_shed"] if backend["available"] else "drain")

    other, reporter = (Reporter(lab, n, V4, asked=True) for n in (11, 12))
    daemon = Daemon(lab.lb, tmp_path, config(V4, CHECK | {"send": "web\n"}))
    for *parts, expected in (
            (b"75%\n", 75), (b"DRAIN\r\n", "drain"), (b"up\n", "drain"), (b"ready", 75),
            (b"maint\n", "drain"), (b"ready,\t40% maxconn:30\n", 40), (b"0%\n", "drain"),
            (b"2", b"5%", b"\n", 25), (b"99999999999999999999999%\n", 100),
            (b"down#not up yet\n", "failing"), (b"60%\n", "failing"), (b"up # down\n", 60),
            (b"stopped\n", "failing"), (b"fail up\ndown\n", 60), (b"fail\n", "failing"),
            (b"up 30%\n", 30), (b"", 30), (b"-5% 5.5% % downer \xff\x1b\n", 30), (b"x" * 9000, 30)):
        reporter.say(*parts)
        eventually(lambda: state() == expected)
    assert b"web\n" in reporter.requests and "says 'down#not up yet'" in daemon.log()
    # The third backend has no agent.
    assert daemon.log().count(f"{V4.lan(13)} stays as it is") == 1 and not daemon.failing()
    daemon.stop()
    daemon.start()
    checked(reporter, 3)
    assert state() == 30
    other.say(b"60%\n")
    daemon.reload(config(V4, CHECK | {"send": "web\n"}, (11, 12)))
    eventually(lambda: state() == 50)
    reporter.say(b"drain\n")
    eventually(lambda: state() == "drain")
    daemon.reload(config(V4, {"type": "tcp", "port": 7}, (11, 12)))
    checked(reporter, 3)
    assert state() == 100


def test_a_percentage_lets_in_a_backend_that_another_check_held_back(lab, tmp_path):
    daemon = Daemon(lab.lb, tmp_path, config(V4, {"type": "tcp", "port": 7}, [11]))
    eventually(daemon.failing)
    daemon.reload(config(V4, CHECK | {"initial": "down"}, (11, 12, 13)))
    for n in (11, 12):
        Reporter(lab, n, V4)
    eventually(lambda: daemon.failing() == {V4.lan(13)})


def test_an_absolute_weight_counts_against_the_backends_own(lab, tmp_path):
    def sheds():
        return [backend["load_shed"] for backend in daemon.backends().values()]

    reporters = {n: Reporter(lab, n, V4) for n in lab.backends}
    file = config(V4, CHECK | {"rise": 2, "fall": 3})
    file["services"][0]["backends"][2] = {"address": V4.lan(13), "weight": 4}
    daemon = Daemon(lab.lb, tmp_path, file)
    for n, reply in {11: b"weight:100\n", 12: b"up Weight:50\n", 13: b"weight:100\n"}.items():
        reporters[n].say(reply)
    eventually(lambda: sheds() == [0, 50, 75])
    for n, reply in {11: b"weight:0\n", 12: b"weight:40%\n", 13: b"80%\n"}.items():
        reporters[n].say(reply)
    eventually(lambda: sheds() == [100, 50, 0])
