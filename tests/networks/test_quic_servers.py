# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Real QUIC servers, and clients whose address changes."""
import pytest

from rig import quic
from rig.family import V4, V6
from rig.lab import Lab
from rig.pair import Node

pytestmark = pytest.mark.daily(1)


def balance(stack, folder, hook, mode, family, with_ids=False):
    """Four of the five backends are in the pool."""
    lab = Lab(stack, backends=5)
    quic.serve(lab.backends.values(), family, folder, with_ids)
    lab.attach(hook)
    for host in lab.backends.values() if mode != "dsr" else ():
        lab.start_agent(host)
    service = family.service(quic.PORT, "udp")
    lab.lb.add_service(service, f"--mode {mode} --quic", map(family.lan, range(11, 15)))
    for n in range(11, 15) if with_ids else ():
        lab.lb.pchlb(f"backend set {service} {family.lan(n)} --quic-id {n:06x}")
    return lab, service


@pytest.mark.parametrize("hook, mode, family", [
    ("xdp", "ipip", V4), ("tc", "gue", V6), ("xdp-generic", "dsr", V6), ("tc", "dsr", V4),
], ids=str)
def test_100_connections_survive_a_pool_change_and_a_rebinding(stack, tmp_path, hook, mode, family):
    lab, service = balance(stack, tmp_path, hook, mode, family)
    nat = quic.Nat(lab.client, family)
    downloads = nat.open(tmp_path, 100)
    before = lab.lb.which(service, nat.clients())
    lab.lb.pchlb(f"backend add {service} {family.lan(15)}")
    lab.lb.pchlb(f"backend drain {service} {family.lan(11)}")
    nat.rebind()
    assert all(download.succeeds() for download in downloads)
    # The hash alone would have broken most of them.
    assert sum(a != b for a, b in zip(before, lab.lb.which(service, nat.clients()))) > 50
    counters = lab.lb.counters()
    assert counters["quic-rebound"] >= 100 and "quic-malformed" not in counters


def test_the_clients_own_way_of_rebinding(stack, tmp_path, family):
    lab, _ = balance(stack, tmp_path, "xdp", "dsr", family)
    options = "--change-local-addr=200ms --nat-rebinding --delay-stream=400ms"
    downloads = [quic.Download(lab.client, tmp_path / str(n), family.vip, quic.PORT, options)
                 for n in range(24)]
    assert all(download.succeeds() for download in downloads)
    assert lab.lb.counters()["quic-rebound"] >= 20


def test_server_ids_follow_an_active_migration(stack, tmp_path, family):
    lab, service = balance(stack, tmp_path, "xdp", "ipip", family, with_ids=True)
    lab.lb.pchlb(f"service set {service} --flows stateless")
    options = "--change-local-addr=200ms --delay-stream=400ms"
    downloads = [quic.Download(lab.client, tmp_path / str(n), family.vip, quic.PORT, options)
                 for n in range(24)]
    assert all(download.succeeds() for download in downloads)
    assert "quic-unknown-id" not in lab.lb.counters()


def test_server_ids_need_no_sync_for_another_node(stack, tmp_path):
    lab, service = balance(stack, tmp_path, "tc", "dsr", V4, with_ids=True)
    other = lab.plug(3)
    other.pchlb("apply -", input=lab.lb.pchlb("save").stdout)
    nat = quic.Nat(lab.client, V4)
    downloads = nat.open(tmp_path, 24)
    other.pchlb(f"backend drain {service} {V4.lan(11)}")
    lab.route_to(3)
    nat.rebind()
    assert all(download.succeeds() for download in downloads)


def test_learnt_ids_travel_with_sync(stack, tmp_path, family):
    lab = Lab(stack, backends=4)
    quic.serve(lab.backends.values(), family, tmp_path)
    services = [{"address": family.service(quic.PORT, "udp"), "mode": "dsr", "quic": True,
                 "backends": [family.lan(n) for n in lab.backends]}]
    first, second = (Node(host, tmp_path, [V4.lan(2), V4.lan(3)], services, **{"max-flows": 20000})
                     for host in (lab.lb, lab.plug(3)))
    nat = quic.Nat(lab.client, family)
    downloads = nat.open(tmp_path, 24)
    first.flush()
    lab.router.ip("link set p2 nomaster")
    lab.route_to(3)
    nat.rebind()
    assert all(download.succeeds() for download in downloads)
    assert second.metrics()['pchlb_flows{table="quic"}'] >= 24
