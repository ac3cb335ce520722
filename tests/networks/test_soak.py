# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Traffic, the daemon and several operators at once. PCHLB_EFFORT makes it longer."""
import concurrent.futures
import json
import os
import random

import pytest

from rig.crowd import Crowd
from rig.daemon import Daemon
from rig.engine import get
from rig.netns import EFFORT, SANITIZED, eventually
from rig.sanitizers import Reports
from rig.trace import Trace

STEPS = 150 * EFFORT
SHARED_PORT, TRACED_PORT = 81, 20000


def disturb(lab, family, rng):
    """Changes that a tracked connection survives. Returns the weights that it left."""
    service, weights = family.service(), {family.lan(n): 1 for n in lab.backends}
    for _ in range(STEPS):
        address = rng.choice(list(weights))
        weights[address] = rng.randint(address == family.lan(11), 4)
        lab.lb.pchlb(f"backend set {service} {address} --weight {weights[address]} "
                     f"--shed {rng.choice([0, 0, 30])}")
        if rng.random() < 0.1:
            lab.lb.pchlb(f"service compact {service}")
    return {service: weights}


def churn(lab, family, rng, first):
    """Adds and removes services of its own, and backends of one that it shares."""
    shared = family.service(SHARED_PORT)
    services = {shared: {}}
    for _ in range(STEPS):
        service = rng.choice([shared, family.service(first + rng.randrange(3))])
        address = family.lan(first + rng.randrange(4))
        if service not in services:
            lab.lb.pchlb(f"service add {service} --mode {rng.choice(['dsr', 'gue'])}")
            services[service] = {}
        elif service != shared and rng.random() < 0.2:
            lab.lb.pchlb(f"service del {service}")
            del services[service]
        elif services[service].pop(address, None):
            lab.lb.pchlb(f"backend del {service} {address}")
        else:
            services[service][address] = weight = rng.randint(1, 3)
            lab.lb.pchlb(f"backend add {service} {address} --weight {weight}")
    return services


def map_ids(host):
    program = host.link("eth0")["xdp"]["prog"]["id"]
    return set(json.loads(host.run(f"bpftool -j prog show id {program}").stdout)["map_ids"])


def watch_the_wire(lab, family):
    """Counts frames on the switch's port to the balancer. Returns a function that reads that."""
    ip, tunnel = ("ip", 4) if family.version == 4 else ("ip6", 41)
    lab.router.run("nft -f -", input=f"""
        table netdev wire {{
            counter arrived {{}}
            counter traced {{}}
            counter forwarded {{}}
            chain to_balancer {{
                type filter hook egress device p{lab.lb.number} priority 0
                {ip} daddr {family.vip} counter name arrived
                {ip} daddr {family.vip} tcp sport {TRACED_PORT} counter name traced
            }}
            chain from_balancer {{
                type filter hook ingress device p{lab.lb.number} priority 0
                meta l4proto {tunnel} counter name forwarded
            }}
        }}""")

    def read():
        items = json.loads(lab.router.run("nft -j list counters").stdout)["nftables"]
        return {item["counter"]["name"]: item["counter"]["packets"]
                for item in items if "counter" in item}

    return read


def check_the_counts(lab, family, wire, folder):
    """Every packet that arrived was forwarded and counted once, and a trace misses none."""
    def counts():
        frames = wire()
        return (frames["arrived"], frames["forwarded"],
                lab.lb.json(f"stats {family.service()}")["services"][0]["packets"])

    client = (family.client(), TRACED_PORT)
    trace = Trace(lab.lb, folder, f"--client {family.join(*client)}")
    connection = lab.connect(family, source=client)
    for _ in range(100):
        connection.echo(b"traced")
    # A delayed ACK may still be on its way.
    eventually(lambda: len(trace.events()) == wire()["traced"] > 100)
    trace.stop()
    assert {(event["verdict"], event["backend"]) for event in trace.events()} == {
        ("forward", family.lan(connection.backend))}
    # So may any other packet, between the readings of the wire and of the counters.
    eventually(lambda: print(found := counts()) or len(set(found)) == 1)


@pytest.mark.slow
def test_soak(lab, family, tmp_path, record_property):
    lb, reports, used_maps = lab.lb, Reports(tmp_path), set()
    lab.router.run("ethtool -K p2 gro on tx off")
    # Not lab.attach(), which keeps the maps that must be gone at the end. The capacity is so small
    # that ids and memory are collected again and again.
    lb.pchlb("attach eth0 --hook xdp --max-services 8 --max-backends 40 --max-slots 128")
    for host in lab.backends.values():
        lab.start_agent(host)
        lab.servers.serve(host, family, family.lan(host.number), 80, "check")
    daemon = Daemon(lb, tmp_path, {"metrics": "127.0.0.1:9344", "services": [
        {"address": family.service(), "mode": "ipip",
         "backends": [family.lan(n) for n in lab.backends],
         "check": {"type": "tcp", "interval": "50ms", "timeout": "10s"}},
        {"address": family.service(SHARED_PORT), "mode": "dsr", "backends": []}]},
        command=SANITIZED / "pchlb", env=reports.env)

    def descriptors():
        return len(os.listdir(f"/proc/{daemon.process.pid}/fd"))

    at_first = descriptors()
    wire = watch_the_wire(lab, family)
    crowd = Crowd(lab, family, 100)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        operators = [pool.submit(disturb, lab, family, random.Random(0)),
                     *(pool.submit(churn, lab, family, random.Random(n), n) for n in (100, 200))]
        rounds = 0
        while not all(operator.done() for operator in operators):
            rounds += 1
            used_maps |= map_ids(lb)
            assert "pchlb_service_packets_total" in get(lb, "127.0.0.1:9344", path="/metrics")
            if rounds % 8 == 1:
                lb.pchlb(f"upgrade --max-flows {100_000 + rounds}")
            crowd.live()
    crowd.stop()
    crowd.use_all()
    assert (crowd.broken, crowd.failed) == ([], [])

    wanted = {}
    for operator in operators:
        for service, weights in operator.result().items():
            wanted.setdefault(service, {}).update(weights)
    assert wanted == {
        service["address"]: {each["address"]: each["weight"] for each in service["backends"]}
        for service in lb.json("status")["services"]}
    assert not lb.drops()
    check_the_counts(lab, family, wire, tmp_path)

    eventually(lambda: descriptors() <= at_first + 16)  # for the latest scrapes
    daemon.stop()
    assert not reports.read()
    lb.pchlb("detach")
    eventually(lambda: all(lb.run(f"bpftool map show id {n}", check=False).returncode
                           for n in used_maps), timeout=60)
    record_property(f"soak in {family}",
                    f"{3 * STEPS} changes, {(rounds + 7) // 8} upgrades, "
                    f"{len(crowd.open)} connections, {crowd.steps} exchanges")
