# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Two daemons that sync, real connections, and failovers in which a node's cable is pulled."""
import signal
import time

import pytest

from rig.family import V4, V6
from rig.netns import eventually
from rig.releases import Release
from rig.sync_site import KINDS, Site, broken, listed


@pytest.mark.parametrize("hook, over", [("xdp", V4), ("tc", V6)], ids=str)
def test_a_change_a_failover_and_failing_back_after_a_reboot(stack, tmp_path, hook, over):
    site = Site(stack, tmp_path, KINDS, hook, over)
    a, b = site.a, site.b
    old = site.open()
    # The new backend sorts first, so a node that starts from this file derives other slots.
    for node in (a, b):
        node.serve(site.services([11, 12, 13, 14]))
    new = site.open()
    assert {c.backend for c in new} == {"11", "12", "13", "14"}
    # These stay silent until the end, so with on-change only the base knows where they are.
    silent, busy = old[::2], old[1::2] + new
    assert not broken(busy)
    b.flush()
    site.fail_over(a, b)
    assert not broken(busy)
    busy += site.open(6)

    a.reboot()
    site.plug_in(a)
    eventually(lambda: a.total("complete"))
    site.fail_over(b, a)
    assert not broken(busy + silent)
    assert a.total("lost_total") == 0 and a.host.drops() == b.host.drops() == {}


def test_least_connections_survives_a_failover_and_goes_on_counting(stack, tmp_path):
    site = Site(stack, tmp_path, [80, 86], balance="least-connections")
    connections = site.open()
    site.fail_over(site.a, site.b)
    assert not broken(connections)
    site.b.serve(site.services([12, 13, 14]))
    assert {c.backend for c in site.open(6)} == {"14"} and not broken(connections)


def test_without_sync_the_same_steps_break_connections(stack, tmp_path):
    site = Site(stack, tmp_path, [80])
    site.b.stop()
    connections = site.open()
    site.b.host.pchlb(f"backend add {V4.service()} {V4.lan(11)} {V4.lan(14)}")
    site.b.host.pchlb(f"backend drain {V4.service()} {V4.lan(12)}")
    site.activate(site.b)
    assert broken(connections)


def test_nodes_whose_pools_differ(stack, tmp_path):
    site = Site(stack, tmp_path, [80, 81, 86], **{"tcp-idle": "7s", "udp-idle": "7s"})
    a, b = site.a, site.b
    a.serve(site.services([12, 13, 14]))
    connections = site.open()
    a.flush()
    assert b.total("lost_total", "not-configured") > 0 and "the same file" in b.log()
    # It asks again for what it could not store. Its table will never be that of the other node.
    b.serve(site.services([11, 12, 13, 14], seed=7))
    # The bases lapse, and only the active node renews the flows.
    until = time.monotonic() + 11
    while time.monotonic() < until:
        assert not broken(connections)
        time.sleep(0.2)
    connections += site.open()
    assert not broken(connections)
    site.fail_over(a, b)
    assert not broken(connections)


def test_a_standby_gets_back_the_flows_of_a_backend_that_it_removed_for_a_while(stack, tmp_path):
    site = Site(stack, tmp_path, [86])
    connections = site.open()
    site.a.flush()
    for backends in ([12], [12, 13]):
        site.b.serve(site.services(backends))
    eventually(lambda: listed(site.b) == listed(site.a), 30)
    site.fail_over(site.a, site.b)
    assert not broken(connections)


def test_an_entry_keeps_its_slot_watched_on_a_node_that_saw_no_change(stack, tmp_path):
    site = Site(stack, tmp_path, [81], **{"tcp-idle": "7s", "udp-idle": "7s"})
    a, b = site.a, site.b
    b.stop()
    b.host.pchlb("detach")
    connections = site.open(30)
    for node in (a, b):
        node.write(node.config | {"services": site.services([12, 13, 14])})
    a.reload()
    eventually(lambda: not broken(connections) and '"past"' not in a.host.pchlb(
        "save --json").stdout, timeout=60)
    b.start()
    eventually(lambda: not broken(connections) and b.total("complete"))
    site.fail_over(a, b)
    assert "has taken the past tables" not in b.log() and not broken(connections)


def test_three_nodes_and_a_switch_to_on_change(stack, tmp_path):
    site = Site(stack, tmp_path, [80], nodes=3)
    a, b, c = site.nodes
    connections = site.open()
    for node in site.nodes:
        node.serve(site.services([12, 13, 14]))
        node.serve(site.services([12, 13, 14], flows="on-change"))
    connections += site.open()
    # The switch itself leaves no past table.
    for node in site.nodes:
        node.serve(site.services([11, 12, 13, 14], flows="on-change"))
    c.reboot()
    eventually(lambda: c.total("complete") == 2)
    site.fail_over(a, c)
    assert "has taken the past tables" in c.log() and not broken(connections)


def test_closing_upgrading_and_a_stalled_peer(stack, tmp_path):
    site = Site(stack, tmp_path, [80, 86])
    a, b = site.a, site.b
    # Only a snapshot has copies, and new nodes send two.
    eventually(lambda: b.total("snapshots_total") >= 2)
    b.flush()
    connections = site.open()
    assert not broken(connections)
    a.flush()
    assert listed(a) == listed(b) and len(listed(b)) == len(connections)
    b.flush()
    assert b.total("sent_total") == 0

    for connection in connections[::2]:
        connection.sock.close()
    closed = sum(c.proto == "tcp" for c in connections[::2])
    eventually(lambda: [flow[3] for flow in listed(b)].count("closing") == closed)

    connections = connections[1::2]
    for node in (a, b):
        node.host.pchlb("upgrade --max-flows 30000 --max-nat-flows 20000")
    connections += site.open()
    assert not broken(connections)
    eventually(lambda: listed(a) == listed(b))

    snapshots = a.total("snapshots_total")
    b.process.send_signal(signal.SIGSTOP)
    connections += site.open()
    eventually(lambda: not a.total("connected"), timeout=30)
    assert a.total("lag_seconds") > 9
    b.process.send_signal(signal.SIGCONT)
    site.fail_over(a, b)
    assert a.total("snapshots_total") > snapshots and not broken(connections)
    a.stop()
    b.stop()


def test_a_rebooted_node_is_not_ready_until_it_has_the_flows(stack, tmp_path):
    site = Site(stack, tmp_path, [80])
    site.a.process.send_signal(signal.SIGSTOP)
    stack.callback(site.a.process.send_signal, signal.SIGCONT)
    site.b.reboot()
    assert "waits for its peers' flows" in site.b.host.pchlb("ready", check=False).stderr
    site.a.process.send_signal(signal.SIGCONT)
    eventually(lambda: site.b.host.pchlb("ready", check=False).returncode == 0, timeout=30)
    assert site.b.total("complete") == 1


@pytest.mark.slow
def test_a_pair_in_which_one_node_runs_the_last_release(stack, tmp_path):
    site = Site(stack, tmp_path, KINDS)
    new, old = site.a, site.b
    old.stop()
    old.host.pchlb("detach")
    old.command = [Release(old.host, "0.2").command]
    old.start()
    connections = []
    for active, standby, pool in ((new, old, [11, 12, 13]), (old, new, [11, 12, 13, 14]),
                                  (new, old, [11, 12, 13, 14])):
        connections += site.open(6)
        for node in (new, old):
            node.serve(site.services(pool))
        assert not broken(connections)
        eventually(lambda: standby.total("complete"), 30)
        site.fail_over(active, standby)
        assert not broken(connections)
        site.plug_in(active)
    assert new.total("refused_total", "input") == old.total("refused_total", "input") == 0
