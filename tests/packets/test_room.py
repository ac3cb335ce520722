# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A flow table that is nearly full, or too small."""
import json

import pytest

from rig.clock import age_flows
from rig.family import V4
from rig.pool import PORTS, Pool

NEW_PORTS = range(2000, 2040)


@pytest.mark.parametrize("fill", [0.5, 0.75, 1.1])
def test_connections_survive_a_fourth_backend_at_any_fill(bare_wire, hook, fill):
    bare_wire.host.attach(f"eth0 --hook {hook} --max-flows 4096")
    pool, ports = Pool(bare_wire, V4), range(1000, 1600)
    pool.change("add", [12, 13])
    pool.establish(range(10000, 10000 + int(4096 * fill) - len(ports)))
    before = pool.establish(ports)
    assert (bare_wire.host.counters().get("flow-table-full", 0) > 4) == (fill > 1)
    pool.change("add", [14])
    assert pool.send(ports=ports) == before


def test_with_no_room_old_and_new_connections_keep_their_backends(bare_wire, hook, family):
    host = bare_wire.host
    host.attach(f"eth0 --hook {hook} --max-flows 16")
    pool = Pool(bare_wire, family)
    assert pool.establish() == [11] * 40 and host.counters()["flow-table-full"] == 24
    pool.replace()
    age_flows(host, 3)
    # One in 5,000 shares its hold with an old connection, and so goes by the base too.
    new = pool.establish(NEW_PORTS)
    assert new.count(12) >= 38
    for _ in range(3):
        assert pool.send() == [11] * 40 and pool.send(seq=900_000, ports=NEW_PORTS) == new
        age_flows(host, 800)


def test_a_handshake_that_a_change_overtakes_survives_with_no_room(bare_wire):
    bare_wire.host.attach("eth0 --hook tc --max-flows 16")
    pool = Pool(bare_wire, V4)
    pool.send("S", 0)
    pool.replace()
    for seq in range(1, 100_000, 20_000):
        assert set(pool.send(seq=seq)) == {11}
        age_flows(bare_wire.host, 800)


def test_a_drain_waits_for_connections_that_have_no_entry(bare_wire):
    bare_wire.host.attach("eth0 --hook tc --max-flows 16")
    pool = Pool(bare_wire, V4)
    pool.establish()
    pool.change("add", [12])
    pool.send("FA", ports=PORTS[:16])
    age_flows(bare_wire.host, 3)
    done = bare_wire.host.pchlb(f"backend drain {pool.service} {V4.lan(11)} --wait --timeout 300ms",
                                check=False)
    assert "0 flows left, and perhaps some that have been silent" in done.stderr


def test_with_no_room_new_udp_flows_still_follow_at_once(bare_wire):
    bare_wire.host.attach("eth0 --hook tc --max-flows 16")
    pool = Pool(bare_wire, V4, "udp")
    pool.establish(PORTS[:16])
    pool.establish(PORTS[16:])
    pool.replace()
    assert pool.send(ports=PORTS[:16]) == [11] * 16 and set(pool.send(ports=NEW_PORTS)) == {12}


@pytest.mark.parametrize("fill", [0.35, 0.7])
def test_on_change_takes_effect_under_a_load_that_fits(bare_wire, fill):
    """Each flow has one packet, and a quarter of them come in each quarter of the idle time."""
    bare_wire.host.attach("eth0 --hook tc --max-flows 4096")
    pool, count = Pool(bare_wire, V4, "udp", "--flows on-change"), int(4096 * fill / 5)
    pool.replace()
    rounds = []
    for start in range(1000, 1000 + 10 * count, count):
        rounds.append(set(pool.send(ports=range(start, start + count))))
        age_flows(bare_wire.host, 15)
    assert rounds[0] == {11} and rounds[-1] == {12}


def test_a_flow_with_no_room_holds_back_no_other(bare_wire):
    host = bare_wire.host
    host.attach("eth0 --hook tc --max-flows 16")
    pool = Pool(bare_wire, V4, "udp", "--flows on-change")
    pool.replace()
    for _ in range(3):
        assert set(pool.send()) == {11}
        age_flows(host, 40)
    assert pool.send(ports=NEW_PORTS).count(12) >= 38 and set(pool.send()) == {11}


def test_the_default_capacity_has_room_for_the_past_tables_of_track(bare_wire):
    host = bare_wire.host
    host.attach("eth0 --hook tc --max-flows 16")
    pool, before = Pool(bare_wire, V4), None
    for drained in range(4):
        host.pchlb("apply -", input=json.dumps({"version": 1, "services": [
            {"address": V4.service(port), "mode": "dsr", "backends": [
                {"address": V4.lan(n), "state": "drain" if n < 11 + drained else "up",
                 "shed": 0 if n < 19 else 100} for n in range(11, 27)]}
            for port in range(1, 4097)]}))
        before = before or pool.establish()
        assert pool.send() == before and {11, 12, 13} <= set(before)
    assert all(len(service["past"]) >= 1 for service in host.json("save")["services"])
