# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Ending connections: both ends learn of it, even if they are idle, and no other is touched."""
import json
import select
import threading
import time

import pytest

from rig import faults
from rig.checks import config, web
from rig.daemon import Daemon
from rig.family import V4
from rig.lab import Lab
from rig.netns import PCHLB, eventually

MODES = ["dsr", "ipip", "gue", "nat", "fullnat"]


def on(connections, *backends):
    return [item for item in connections if int(item.backend) in backends]


def told(connections):
    """Those that have been reset, with no packet of their own."""
    poll = select.poll()
    for item in connections:
        poll.register(item.sock, select.POLLERR)
    ended = {fd for fd, _ in poll.poll(0)}
    return [item for item in connections if item.sock.fileno() in ended]


def open_on(host):
    return len(host.run("ss -Htn state established sport 80").stdout.splitlines())


def ends_only(lab, connections, n):
    ended = on(connections, n)
    assert ended
    eventually(lambda: told(connections) == ended and not open_on(lab.backends[n]))
    rest = [item for item in connections if item not in ended]
    assert all(item.echo(b"still here") == item.backend for item in rest)
    return rest


@pytest.mark.parametrize("mode", MODES)
def test_down_and_del_reset_both_ends_of_idle_connections(lab, hook, family, mode):
    faults.balance(lab, hook, mode, family)
    connections = [lab.connect(family) for _ in range(60)]
    for verb, n in (("down", 11), ("del", 12), ("down", 13)):
        assert not lab.lb.pchlb(f"backend {verb} {family.service()} {family.lan(n)}").stderr
        connections = ends_only(lab, connections, n)
    assert not lab.checksum_errors()


@pytest.mark.parametrize("options", ["--persistence 1m", "--when-empty drop"])
@pytest.mark.parametrize("mode", ["ipip", "fullnat"])
def test_a_file_ends_them_too_whatever_becomes_of_new_flows(lab, mode, options):
    faults.balance(lab, "xdp", mode, V4)
    lab.lb.pchlb(f"service set {V4.service()} {options}")
    connections = [lab.connect(V4) for _ in range(20)]
    file = lab.lb.json("save")
    file["services"][0]["backends"] = []
    lab.lb.pchlb("apply -", input=json.dumps(file))
    eventually(lambda: told(connections) == connections
               and not any(map(open_on, lab.backends.values())))


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_busy_connections_end_on_the_backend_too(lab, mode):
    def talk(item):
        with pytest.raises(ConnectionError):
            while True:
                item.echo(b"busy")

    faults.balance(lab, "tc", mode, V4)
    talkers = [threading.Thread(target=talk, args=(item,), daemon=True)
               for item in on([lab.connect(V4) for _ in range(30)], 11)]
    for talker in talkers:
        talker.start()
    lab.lb.pchlb(f"backend down {V4.service()} {V4.lan(11)}")
    eventually(lambda: not open_on(lab.backends[11]) and not any(t.is_alive() for t in talkers))


def test_a_firewall_that_tracks_connections_lets_the_question_through(lab, family):
    lab.router.run("nft -f -", input="""table inet t { chain c {
        type filter hook forward priority 0; ct state invalid drop; }; }\n""")
    faults.balance(lab, "tc", "dsr", family)
    connections = [lab.connect(family) for _ in range(20)]
    lab.lb.pchlb(f"backend down {family.service()} {family.lan(11)}")
    ends_only(lab, connections, 11)


def test_a_client_that_is_away_is_asked_again_and_else_reset_when_it_sends(lab):
    def drop_questions(which):
        lab.client.run("nft flush ruleset")
        lab.client.run("nft -f -", input=f"""table inet t {{ chain c {{
            type filter hook input priority 0; tcp flags & syn == syn {which} drop; }}; }}\n""")

    faults.balance(lab, "tc", "dsr", V4)
    connections = [lab.connect(V4) for _ in range(40)]
    drop_questions(f"numgen inc mod 1000 < {len(on(connections, 11))}")
    assert not lab.lb.pchlb(f"backend down {V4.service()} {V4.lan(11)}").stderr
    connections = ends_only(lab, connections, 11)

    drop_questions("")
    away = on(connections, 12)
    said = lab.lb.pchlb(f"backend down {V4.service()} {V4.lan(12)}").stderr
    assert f"{len(away)} connections will be reset only when the client sends" in said
    assert not told(away) and open_on(lab.backends[12]) == len(away)
    for item in away:
        with pytest.raises(ConnectionResetError):
            item.echo(b"back again")
    eventually(lambda: not open_on(lab.backends[12]))
    assert lab.lb.drops()["ended"] >= len(away)


def test_without_the_right_to_send_the_change_stands_and_says_so(lab):
    faults.balance(lab, "tc", "dsr", V4)
    [lab.connect(V4) for _ in range(30)]
    done = lab.lb.run(f"setpriv --bounding-set -net_raw {PCHLB} backend down {V4.service()} "
                      f"{V4.lan(11)}")
    assert "CAP_NET_RAW" in done.stderr
    assert lab.lb.json("status")["services"][0]["backends"][0]["state"] == "down"


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_a_backend_on_this_host_and_a_client_on_it(lab, mode):
    lab.attach("tc")
    if mode == "dsr":
        lab.lb.ip(f"addr add {V4.vip} dev lo")
    lab.servers.serve(lab.lb, V4, V4.vip if mode == "dsr" else V4.lan(2), 80, "2")
    lab.lb.add_service(V4.service(), f"--mode {mode}", [V4.lan(2)])
    connections = [lab.connect(V4)]
    if mode == "fullnat":
        connections.append(type(connections[0])(lab.lb, V4))
    lab.lb.pchlb(f"backend down {V4.service()} {V4.lan(2)}")
    eventually(lambda: told(connections) == connections and not open_on(lab.lb))


def test_a_service_that_is_made_again_keeps_its_connections(lab):
    faults.balance(lab, "tc", "dsr", V4)
    connections = [lab.connect(V4) for _ in range(20)]
    lab.lb.pchlb(f"service del {V4.service()}")
    lab.lb.add_service(V4.service(), "--mode dsr", map(V4.lan, lab.backends))
    for verb in ("drain", "up"):
        lab.lb.pchlb(f"backend {verb} {V4.service()} {V4.lan(11)}")
    assert all(item.echo(b"still here") == item.backend for item in connections)


def checked_pool(lab, tmp_path, mode, check, **service):
    pages = {n: web(lab, n, V4) for n in lab.backends}
    for n, host in lab.backends.items():
        lab.servers.serve(host, V4, V4.lan(n), 80, str(n))
    file = config(V4, {"type": "http", "port": 8080} | check, mode=mode)
    file["services"][0] |= service
    return pages, Daemon(lab.lb, tmp_path, file)


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_a_failed_check_resets_them_if_asked(lab, mode, tmp_path):
    pages, daemon = checked_pool(lab, tmp_path, mode, {"on-failure": "reset"})
    connections = [lab.connect(V4) for _ in range(30)]
    pages[12].answer = (503, b"")
    ends_only(lab, connections, 12)
    assert "will be reset" not in daemon.log()


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_by_default_a_backend_that_still_answers_keeps_them(lab, mode, tmp_path):
    pages, daemon = checked_pool(lab, tmp_path, mode, {"timeout": "300ms"})
    connections = [lab.connect(V4) for _ in range(30)]
    pages[12].answer = (503, b"")
    eventually(lambda: daemon.failing() == {V4.lan(12)})
    assert all(item.echo(b"still here") == item.backend for item in connections)
    assert not on([lab.connect(V4) for _ in range(20)], 12)
    pages[12].answer = (None, b"")
    eventually(lambda: not daemon.backends()[V4.lan(12)]["draining"])
    with pytest.raises(ConnectionError):
        on(connections, 12)[0].echo(b"gone")


@pytest.mark.parametrize("failback", ["keep", "reset"])
@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_failback(lab, mode, failback, tmp_path):
    backends = [V4.lan(11), {"address": V4.lan(12), "backup": True}]
    pages, daemon = checked_pool(lab, tmp_path, mode, {}, backends=backends, failback=failback)
    pages[11].answer = (503, b"")
    eventually(daemon.failing)
    connections = [lab.connect(V4) for _ in range(10)]
    assert on(connections, 12) == connections
    pages[11].answer = (200, b"")
    eventually(lambda: not daemon.failing())
    if failback == "reset":
        ends_only(lab, connections, 12)
    else:
        assert all(item.echo(b"still here") == "12" for item in connections)
    assert lab.connect(V4).backend == "11"


def test_resets_need_track(lb):
    done = lb.pchlb(f"service add {V4.service()} --mode dsr --flows on-change --failback reset",
                    check=False)
    assert done.returncode and "use 'flows track'" in done.stderr
    file = config(V4, {"type": "tcp", "on-failure": "reset"})
    file["services"][0]["flows"] = "stateless"
    done = lb.pchlb("apply -", input=json.dumps({"version": 1} | file), check=False)
    assert done.returncode and "use 'flows: track'" in done.stderr


HOLDER = """
import socket, sys
listener = socket.create_server(("0.0.0.0", 80), backlog=4096, reuse_port=True)
print(flush=True)
kept = []
while True:
    kept.append(listener.accept()[0])
"""
OPENER = """
import select, socket, sys
vip, source, count = sys.argv[1:]
poll, kept = select.epoll(), []
for port in range(20000, 20000 + int(count)):
    kept.append(socket.create_connection((vip, 80), 30, (source, port)))
    poll.register(kept[-1], select.EPOLLERR)
print(flush=True)
for _ in sys.stdin:
    print(len(poll.poll(0, len(kept))), flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["dsr", "nat"])
def test_a_hundred_thousand_end_at_a_bounded_rate(stack, mode, record_property):
    def start(host, *arguments):
        return host.start(["/usr/bin/python3", "-c", *arguments], stdin=-1, stdout=-1, text=True)

    def resets(opener):
        print(file=opener.stdin, flush=True)
        return int(opener.stdout.readline())

    def established(host):
        return host.snmp().get("TcpCurrEstab") or open_on(host)

    lab = Lab(stack, backends=0)
    doomed, other = lab.add_backend(prepare=False), lab.add_backend(prepare=mode == "dsr")
    lab.attach("tc")
    doomed.sysctl("ipv4/conf/all/arp_ignore", 1)
    doomed.sysctl("ipv4/conf/all/arp_announce", 2)
    doomed.ip(f"addr add {V4.vip} dev lo")
    lab.servers.serve(other, V4, V4.lan(12), 80, "12")
    for host in lab.backends.values() if mode == "nat" else ():
        faults.route_replies(host, V4, 2)
    lab.lb.add_service(V4.service(), f"--mode {mode}", [V4.lan(12)])
    bystanders = [lab.connect(V4) for _ in range(200)]
    lab.lb.pchlb(f"backend add {V4.service()} {V4.lan(11)}")
    lab.lb.pchlb(f"backend drain {V4.service()} {V4.lan(12)}")
    # A process may have only so many descriptors.
    for holder in [start(doomed, HOLDER) for _ in range(10)]:
        holder.stdout.readline()
    lab.client.ip(*(f"addr add {V4.cidr(V4.client(n))} dev eth0" for n in range(100, 110)))
    openers = [start(lab.client, OPENER, V4.vip, V4.client(n), "10000") for n in range(100, 110)]
    assert all(opener.stdout.readline() for opener in openers)
    eventually(lambda: established(doomed) == 100_000, 60)

    started = time.monotonic()
    assert not lab.lb.pchlb(f"backend down {V4.service()} {V4.lan(11)}").stderr
    seconds = time.monotonic() - started
    record_property(f"seconds to reset 100,000 connections in {mode}", round(seconds, 1))
    assert seconds > 100_000 / 15_000
    eventually(lambda: sum(map(resets, openers)) == 100_000 and not established(doomed))
    assert all(item.echo(b"still here") == "12" for item in bystanders)
