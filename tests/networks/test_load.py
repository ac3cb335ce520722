# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Counts of connections, least-connections and max-connections, with real connections."""
import collections
import concurrent.futures
import json
import re
import subprocess
import sys

import pytest

from rig import faults, flood
from rig.clock import age_flows
from rig.daemon import Daemon
from rig.family import V4
from rig.lab import Lab
from rig.netns import eventually
from rig.pool import Pool, on_cpu

MODES = ["dsr", "ipip", "gue", "nat", "fullnat"]
LEAST = "--balance least-connections"


def balance(lab, mode, options="", hook="tc", family=V4):
    faults.balance(lab, hook, mode, family)
    lab.lb.pchlb(f"service set {family.service()} {options}")


def change(lab, verb, n, options="", family=V4):
    return lab.lb.pchlb(f"backend {verb} {family.service()} {family.lan(n)} {options}")


def spread(connections):
    return dict(collections.Counter(int(item.backend) for item in connections))


def counted(lab):
    return {int(re.split("[.:]", backend["address"])[-1]): backend["connections"]
            for backend in lab.lb.json("status")["services"][0]["backends"]
            if backend["connections"]}


def close(lab, connections, n):
    for item in connections:
        if int(item.backend) == n:
            item.sock.close()
    eventually(lambda: n not in counted(lab))
    return [item for item in connections if int(item.backend) != n]


def start_flood(lab, rate=5000):
    before = lab.lb.json("stats")["services"][0]["packets"]
    lab.router.ip(f"route add blackhole {flood.FORGED[4]}")
    lab.router.start([sys.executable, flood.__file__, 4, "lan", lab.lb.link("eth0")["address"],
                      rate], stdout=subprocess.DEVNULL)
    eventually(lambda: lab.lb.json("stats")["services"][0]["packets"]
               + sum(lab.lb.drops().values()) > before + 2 * rate, 60)


@pytest.mark.parametrize("mode", MODES)
def test_counts_follow_opens_closes_and_silence(lab, family, mode):
    balance(lab, mode, family=family)
    connections = [lab.connect(family) for _ in range(40)]
    assert counted(lab) == spread(connections)
    assert lab.lb.json("flows --state established --count") == {"count": 40}
    connections.pop().reset()
    if "nat" in mode:
        lab.servers.crash("12")
    connections = close(lab, close(lab, connections, 11), 12)
    assert counted(lab) == spread(connections)
    assert lab.lb.pchlb(f"flows --count --state established --backend {family.lan(13)}"
                        ).stdout == f"{len(connections)}\n"
    for command in ("status", "top --count 1"):
        assert re.search(rf"{family.lan(13)} .* {len(connections)}\b", lab.lb.pchlb(command).stdout)
    said = change(lab, "drain", 13, "--wait --quiet 300ms", family).stdout
    assert f"so {len(connections)} idle connections stay open" in said
    age_flows(lab.lb, 901)
    assert not counted(lab)


def test_only_a_service_that_records_its_flows_has_counts(lab, tmp_path):
    daemon = Daemon(lab.lb, tmp_path, {
        "interfaces": ["eth0"], "metrics": "127.0.0.1:9344", "services": [
            {"address": V4.service(port), "mode": "dsr", "flows": flows, "backends": [V4.lan(11)]}
            for port, flows in ((80, "track"), (81, "on-change"), (82, "stateless"))]})
    lab.connect(V4)
    assert [each["connections"] for each in lab.lb.json("status")["services"]] == [1, None, None]
    assert re.findall(r"^pchlb_backend_connections.*", daemon.metrics(), re.M) == [
        f'pchlb_backend_connections{{service="{V4.service()}",backend="{V4.lan(11)}"}} 1']
    for port in (81, 82):
        for command in (f"service set {V4.service(port)} {LEAST}",
                        f"backend set {V4.service(port)} {V4.lan(11)} --max-connections 5"):
            assert "does not record them all" in lab.lb.pchlb(command, check=False).stderr


def test_the_measured_share_is_a_recent_one(lab):
    balance(lab, "dsr")
    [lab.connect(V4) for _ in range(30)]
    change(lab, "drain", 11)
    change(lab, "drain", 12)
    lab.connect(V4)
    [service] = lab.lb.json("status")["services"]
    assert [backend["measured_share"] for backend in service["backends"]] == [0, 0, 1]


@pytest.mark.parametrize("mode", MODES)
def test_the_fewest_get_new_connections(lab, hook, family, mode):
    balance(lab, mode, LEAST, hook, family)
    connections = [lab.connect(family) for _ in range(30)]
    assert spread(connections) == {11: 10, 12: 10, 13: 10} == counted(lab)
    connections = close(lab, connections, 12)
    connections += [lab.connect(family) for _ in range(10)]
    assert spread(connections[-10:]) == {12: 10}
    change(lab, "set", 13, "--weight 3", family)
    change(lab, "drain", 11, family=family)
    connections += [lab.connect(family) for _ in range(40)]
    assert spread(connections) == {11: 10, 12: 15, 13: 45}
    lab.lb.pchlb(f"service set {family.service()} --balance hash")
    assert all(item.echo(b"still here") == item.backend for item in connections)
    assert not lab.lb.drops() and not lab.checksum_errors()


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_idle_connections_count_from_a_switch_and_through_an_upgrade(lab, mode):
    balance(lab, mode)
    change(lab, "drain", 13)
    connections = [lab.connect(V4) for _ in range(20)]
    change(lab, "up", 13)
    lab.lb.pchlb(f"service set {V4.service()} {LEAST}")
    connections += [lab.connect(V4) for _ in range(40)]
    assert spread(connections) == {11: 20, 12: 20, 13: 20}
    connections = close(lab, connections, 11)
    lab.lb.pchlb("upgrade --max-flows 50000 --max-nat-flows 200000")
    assert spread(lab.connect(V4) for _ in range(20)) == {11: 20}


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_a_backend_catches_up_after_it_was_down_or_its_clients_went_silent(lab, mode):
    balance(lab, mode, f"{LEAST} --tcp-idle 3s")
    connections = [lab.connect(V4) for _ in range(15)]
    change(lab, "down", 12)
    change(lab, "up", 12)
    again = [lab.connect(V4) for _ in range(5)]
    assert spread(again) == {12: 5}
    busy = again + [item for item in connections if item.backend == "11"]
    # The busy ones outlive two idle times, and must still count.
    for _ in range(2):
        lab.connect(V4)
        eventually(lambda: all(item.echo(b"busy") for item in busy)
                   and counted(lab) == {11: 5, 12: 5})
    assert spread(lab.connect(V4) for _ in range(4)) == {13: 4}


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_a_burst_on_two_cpus_stays_even(stack, mode):
    def burst(cpu):
        on_cpu(cpu)
        return [lab.connect(V4) for _ in range(20)]

    lab = Lab(stack, backends=8)
    balance(lab, mode, LEAST)
    with concurrent.futures.ThreadPoolExecutor(16) as pool:
        counts = spread(item for part in pool.map(burst, range(16)) for item in part)
    assert len(counts) == 8 and max(counts.values()) - min(counts.values()) <= 2


def test_udp_flows_count_too(lab, hook):
    lab.attach(hook)
    lab.lb.add_service(V4.service(80, "udp"), f"--mode dsr {LEAST}", map(V4.lan, lab.backends))
    flows = [lab.connect(V4, "udp") for _ in range(30)]
    assert spread(flows) == {11: 10, 12: 10, 13: 10} == counted(lab)
    assert [flow.backend for flow in flows] == [flow.echo(b"again") for flow in flows]


def test_shedding_eases_a_backend_in_and_a_persistent_client_stays(lab):
    balance(lab, "dsr", LEAST)
    change(lab, "set", 13, "--shed 90")
    assert spread(lab.connect(V4) for _ in range(42)) == {11: 20, 12: 20, 13: 2}
    change(lab, "set", 13, "--shed 0")
    lab.lb.pchlb(f"service set {V4.service()} --persistence 1m")
    assert spread(lab.connect(V4) for _ in range(30)) == {13: 30}


def test_a_refusing_backend_leaves_the_others_even(lab):
    balance(lab, "fullnat", LEAST)
    lab.add_backend(prepare=False)
    change(lab, "add", 14)
    assert spread(lab.connect(V4) for _ in range(30)) == {11: 10, 12: 10, 13: 10}


@pytest.mark.parametrize("options", ["", LEAST], ids=["hash", "least"])
@pytest.mark.parametrize("mode", ["dsr", "gue", "nat", "fullnat"])
def test_a_limit_sends_on_to_the_others_then_the_backups_then_nowhere(lab, hook, mode, options):
    balance(lab, mode, options, hook)
    said = change(lab, "set", 11, "--max-connections 3").stderr
    assert ("forged packets" in said) == ("nat" not in mode)
    change(lab, "set", 12, "--max-connections 5")
    change(lab, "set", 13, "--max-connections 2 --backup")
    connections = [lab.connect(V4) for _ in range(10)]
    assert spread(connections[:8]) == {11: 3, 12: 5} and spread(connections[8:]) == {13: 2}
    with pytest.raises(ConnectionRefusedError):
        lab.connect(V4)
    assert lab.lb.drops() == {"backends-full": 1}
    connections = close(lab, connections, 11)
    connections += [lab.connect(V4) for _ in range(3)]
    lab.lb.pchlb(f"service set {V4.service()} --when-empty any")
    connections.append(lab.connect(V4))
    assert lab.lb.counters()["over-limit"]
    assert all(item.echo(b"still here") == item.backend for item in connections)


def test_a_burst_does_not_pass_a_limit(lab):
    def attempt(cpu):
        on_cpu(cpu)
        try:
            return lab.connect(V4)
        except ConnectionError:
            return None

    balance(lab, "fullnat")
    for n in lab.backends:
        change(lab, "set", n, "--max-connections 10")
    with concurrent.futures.ThreadPoolExecutor(16) as pool:
        connections = [item for item in pool.map(attempt, range(100)) if item]
    assert spread(connections) == {11: 10, 12: 10, 13: 10}


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_a_syn_flood_is_not_counted_and_shuts_nobody_out(lab, mode):
    balance(lab, mode, LEAST)
    for n in lab.backends:
        change(lab, "set", n, "--max-connections 20")
    start_flood(lab)
    connections = [lab.connect(V4) for _ in range(45)]
    assert counted(lab) == spread(connections) and max(counted(lab).values()) <= 20


def test_a_pool_of_a_thousand_stays_within_a_fifth_of_even(bare_wire):
    host = bare_wire.host
    host.attach("eth0 --hook xdp")
    pool = Pool(bare_wire, V4, mode="ipip", options=LEAST)
    file = host.json("save")
    file["services"][0]["backends"] = [f"10.9.{n // 250}.{n % 250 + 1}" for n in range(1000)]
    host.pchlb("apply -", input=json.dumps(file))
    for first in range(1024, 21024, 500):
        pool.establish(range(first, first + 500))
    counts = [backend["connections"] for backend in host.json("status")["services"][0]["backends"]]
    assert sum(counts) == 20000 and max(counts) <= 24
