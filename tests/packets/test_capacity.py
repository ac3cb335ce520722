# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The far ends of a large balancer forward like the near ones."""
import json
import re

import pytest

from rig.family import V4
from rig.wire import BACKENDS, frame, ip, mac, transport


def test_a_million_slots(bare_wire, hook):
    lb, service = bare_wire.host, V4.service()
    lb.pchlb(f"attach eth0 --hook {hook} --max-services 65536 --max-slots 1100000")
    lb.pchlb(f"service add {service} --mode ipip")
    backends = [V4.client(n) for n in range(100, 117)]
    lb.pchlb(["backend", "add", service, *backends, "--weight", 62000])
    lb.pchlb(f"backend down {service} {backends[3]}")
    assert lb.json("status")["services"][0]["slots"] == 1_054_000
    ports = range(1000, 1300)
    out = bare_wire.flood([frame(ip(V4) / transport("tcp", port)) for port in ports])
    # A packet that goes through the assistant may be overtaken, so sort them by source port.
    out.sort(key=lambda data: data[54:56])
    assert [V4.client(data[33]) for data in out] == lb.which(
        service, [V4.join(V4.client(), port) for port in ports])


@pytest.mark.slow
def test_the_largest_capacities_with_65536_services(bare_wire):
    lb = bare_wire.host
    lb.pchlb("attach eth0 --hook xdp --max-services 100000 --max-backends 1048576 "
             "--max-slots 4194304")
    for last in (11, 12):
        lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
            {"address": f"198.18.{s >> 8}.{s & 255}:80", "mode": "dsr",
             "backends": [V4.lan(last)]} for s in range(65536)]}))
        assert bare_wire.send(frame(ip(V4, dst="198.18.255.255") / transport("tcp"))).one.dst == (
            mac(last))


def test_second_chance_keeps_room_for_marks(lb):
    lb.pchlb("upgrade --max-services 1 --max-backends 2 --max-slots 10000")
    lb.add_service(V4.service(), "--mode gue", [V4.lan(11), V4.lan(12), "--weight", 5000])
    switch = f"service set {V4.service()} --flows second-chance"
    lb.pchlb(re.search("'pchlb (.*)'", lb.pchlb(switch, check=False).stderr)[1])
    lb.pchlb(switch)
    for verb in ("down", "up", "drain"):
        lb.pchlb(f"backend {verb} {V4.service()} {V4.lan(11)} {V4.lan(12)}")


def test_many_services_on_one_vip(wire):
    """Enough for some to collide in the directory."""
    wanted = {port: BACKENDS[port % 8] for port in range(1, 100)}
    wire.host.pchlb("apply -", input=json.dumps({"version": 1, "services": [
        {"address": V4.service(port), "mode": "dsr", "backends": [V4.lan(n)]}
        for port, n in wanted.items()]}))
    out = wire.flood([frame(ip(V4) / transport("tcp", dport=port)) for port in wanted])
    assert {data[37]: data[5] for data in out} == wanted
