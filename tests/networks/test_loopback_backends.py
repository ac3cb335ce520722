# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A backend with a loopback address is the balancer's own host."""
import itertools
import json

import pytest

from rig.checks import config
from rig.daemon import Daemon
from rig.family import FAMILIES, V4, V6
from rig.lab import Lab
from rig.netns import eventually
from rig.servers import Connection, Servers

LOOPBACK = {V4: "127.0.0.1", V6: "::1"}
ANY = {V4: "0.0.0.0", V6: "::"}


def findings(host):
    return [item for item in host.json("doctor", check=False)["findings"]
            if item["severity"] != "advice"]


def test_it_serves_in_every_mode(stack, hook):
    lab = Lab(stack, backends=0)
    lab.attach(hook)
    # The mode, the service's port, and the server's.
    cases = [("nat", 80, 80), ("nat", 81, 8081), ("fullnat", 82, 82), ("fullnat", 83, 8083),
             ("dsr", 84, 84), ("ipip", 85, 85), ("gue", 86, 86)]
    services = []
    for family in FAMILIES:
        lab.lb.ip(f"addr add {family.vip} dev lo")
        for mode, port, real in cases:
            # Bound to all addresses, this UDP server would answer from the wrong one.
            for address in (family.vip, LOOPBACK[family]):
                lab.servers.serve(lab.lb, family, address, real, "sorry")
            backend = LOOPBACK[family] if port == real else family.join(LOOPBACK[family], real)
            services += [{"address": family.service(port, proto), "mode": mode,
                          "backends": [backend]} for proto in ("tcp", "udp")]
    file = json.dumps({"version": 1, "services": services})
    assert not lab.lb.pchlb("apply -", input=file).stderr
    for family, (mode, port, _), proto in itertools.product(FAMILIES, cases, ("tcp", "udp")):
        for client in (lab.client, lab.lb):
            connection = Connection(client, family, proto, port)
            assert connection.echo(bytes(100_000 if proto == "tcp" else 3000)) == "sorry", mode
    assert not lab.lb.drops() and not lab.checksum_errors() and not findings(lab.lb)


def test_an_imported_sorry_server_takes_over(stack, family):
    lab = Lab(stack, backends=0)
    lab.attach("tc")
    lab.lb.ip(f"addr add {family.vip} dev eth0")
    lab.servers.serve(lab.lb, family, ANY[family], 8080, "sorry")
    file = lab.lb.pchlb("import -", input=f"""virtual_server {family.vip} 80 {{
        protocol TCP
        lb_kind NAT
        sorry_server {LOOPBACK[family]} 8080
        real_server {family.lan(11)} 80 {{
        }}
    }}
    """).stdout
    assert not lab.lb.pchlb("apply -", input=file).stderr
    lab.lb.pchlb(f"backend down {family.service()} {family.lan(11)}")
    connection = lab.connect(family)
    assert connection.backend == "sorry"
    assert connection.client in lab.lb.run("ss -Htn sport = :8080").stdout
    assert LOOPBACK[family] in lab.lb.pchlb("flows").stdout


def test_what_keeps_it_from_serving_is_named(lb, family, stack):
    loopback, servers = LOOPBACK[family], Servers(stack)
    names = [family.service(80, proto) for proto in ("tcp", "udp")]
    for name in names:
        lb.pchlb(f"service add {name} --mode nat")
        said = lb.pchlb(["backend", "add", name, family.join(loopback, 8080)]).stderr
        assert "only while this host has the VIP" in said and f"ip addr add {family.vip}" in said
    lb.ip(f"addr add {family.vip} dev lo")
    servers.serve(lb, family, loopback, 8080, "sorry")
    for name in names:
        assert f"listens only on {family.join(loopback, 8080)}" in lb.pchlb(
            f"service set {name}").stderr
    servers.serve(lb, family, family.vip, 8080, "sorry")
    assert not any(lb.pchlb(f"service set {name}").stderr for name in names)

    lb.pchlb(f"service add {family.service(81)} --mode gue --flows second-chance")
    done = lb.pchlb(f"backend add {family.service(81)} {loopback}", check=False)
    assert done.returncode == 1 and "is a loopback address" in done.stderr


@pytest.mark.daily(1)
def test_a_checked_backup_takes_over(stack, family, tmp_path):
    """The other backend refuses connections, since its server has only the VIP."""
    lab = Lab(stack, backends=1)
    lab.attach("tc")
    lab.lb.ip(f"addr add {family.vip} dev eth0")
    lab.servers.serve(lab.lb, family, ANY[family], 80, "sorry")
    file = config(family, {"type": "tcp"}, [11], mode="nat")
    file["services"][0]["backends"].append({"address": LOOPBACK[family], "backup": True})
    daemon = Daemon(lab.lb, tmp_path, file)
    eventually(lambda: daemon.failing() == {family.lan(11)})
    assert lab.connect(family).echo(b"hello") == "sorry"
