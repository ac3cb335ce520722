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
from rig.family import V4
from rig.netns import EFFORT, SANITIZED, eventually
from rig.sanitizers import Reports

STEPS = 150 * EFFORT
SERVICE, SHARED = V4.service(), V4.service(81)


def disturb(lab, rng):
    """Changes that a tracked connection survives. Returns the weights that it left."""
    weights = {V4.lan(n): 1 for n in lab.backends}
    for _ in range(STEPS):
        address = rng.choice(list(weights))
        weights[address] = rng.randint(address == V4.lan(11), 4)
        lab.lb.pchlb(f"backend set {SERVICE} {address} --weight {weights[address]} "
                     f"--shed {rng.choice([0, 0, 30])}")
        if rng.random() < 0.1:
            lab.lb.pchlb(f"service compact {SERVICE}")
    return {SERVICE: weights}


def churn(lab, rng, first):
    """Adds and removes services of its own, and backends of one that it shares."""
    services = {SHARED: {}}
    for _ in range(STEPS):
        service = rng.choice([SHARED, V4.service(first + rng.randrange(3))])
        address = V4.lan(first + rng.randrange(4))
        if service not in services:
            lab.lb.pchlb(f"service add {service} --mode {rng.choice(['dsr', 'gue'])}")
            services[service] = {}
        elif service != SHARED and rng.random() < 0.2:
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


@pytest.mark.slow
def test_soak(lab, tmp_path, record_property):
    lb, reports, used_maps = lab.lb, Reports(tmp_path), set()
    # So small that ids and memory are collected again and again.
    lab.attach("xdp", options="--max-services 8 --max-backends 40 --max-slots 128")
    for host in lab.backends.values():
        lab.start_agent(host)
        lab.servers.serve(host, V4, V4.lan(host.number), 80, "check")
    daemon = Daemon(lb, tmp_path, {"metrics": "127.0.0.1:9344", "services": [
        {"address": SERVICE, "mode": "ipip", "backends": [V4.lan(n) for n in lab.backends],
         "check": {"type": "tcp", "interval": "50ms", "timeout": "10s"}},
        {"address": SHARED, "mode": "dsr", "backends": []}]},
        command=SANITIZED / "pchlb", env=reports.env)

    def descriptors():
        return len(os.listdir(f"/proc/{daemon.process.pid}/fd"))

    at_first = descriptors()
    crowd = Crowd(lab, V4, 100)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        operators = [pool.submit(disturb, lab, random.Random(0)),
                     *(pool.submit(churn, lab, random.Random(n), n) for n in (100, 200))]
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

    eventually(lambda: descriptors() <= at_first + 16)  # for the latest scrapes
    daemon.stop()
    assert not reports.read()
    lb.pchlb("detach")
    eventually(lambda: all(lb.run(f"bpftool map show id {n}", check=False).returncode
                           for n in used_maps), timeout=60)
    record_property("soak", f"{3 * STEPS} changes, {(rounds + 7) // 8} upgrades, "
                            f"{len(crowd.open)} connections, {crowd.steps} exchanges")
