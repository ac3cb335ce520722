# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A backend that gets SYNs and completes no connection is named, whatever the cause."""
import json
import re
import socket
import sys
import time

import pytest

from rig import faults, flood
from rig.daemon import Daemon
from rig.engine import get
from rig.family import V4, V6
from rig.lab import Lab
from rig.netns import ROOT, eventually


BROKEN, METRICS = 12, "127.0.0.1:9344"
# Longer than the two seconds after which unanswered SYNs count.
LONG_ENOUGH = 3


def silent(lab):
    """The addresses of the service and of the backends that are silent."""
    [service] = lab.lb.json("status")["services"]
    return {each["address"] for each in (service, *service["backends"]) if each["silent"]}


def knock(lab, family, count=4):
    """Starts connections, and does not wait for them."""
    for _ in range(count):
        sock = lab.client.socket(family.af, socket.SOCK_STREAM)
        sock.setblocking(False)
        sock.connect_ex((family.vip, 80))


def knock_until(lab, family, wanted, allowed=frozenset()):
    """On the way, nothing may be silent but what is wanted or allowed."""
    def reached():
        knock(lab, family)
        found = silent(lab)
        assert found <= wanted | allowed
        return found == wanted

    eventually(reached)


def holds_for(seconds, condition):
    end = time.monotonic() + seconds

    def is_over():
        assert condition()
        return time.monotonic() > end

    eventually(is_over)


def connect_to_all(lab, family):
    """Returns a connection to each backend, by its number."""
    found = {}
    while len(found) < len(lab.backends):
        connection = lab.connect(family)
        found[int(connection.backend)] = connection
    return found


def findings(lab):
    return {each["id"]: each for each in lab.lb.json("doctor", check=False)["findings"]
            if each["id"].startswith("silent")}


def start_flood(lab, family):
    lab.router.ip(f"route replace blackhole {flood.FORGED[family.version]}")
    return lab.router.start([sys.executable, flood.__file__, family.version, "lan",
                             lab.lb.link("eth0")["address"]])


def run_daemon(lab, folder, mode, **service):
    return Daemon(lab.lb, folder, {"interfaces": ["eth0"], "metrics": METRICS, "services": [
        {"address": V4.service(), "mode": mode, "backends": [*map(V4.lan, lab.backends)],
         **service}]})


def gauges(lab):
    return re.findall(r"^pchlb_(\w+_silent.*) 1$", get(lab.lb, METRICS, path="/metrics"), re.M)


@pytest.mark.parametrize("fault, mode, family, hook", [
    (faults.no_vip, "dsr", V4, "xdp"),
    (faults.no_vip, "gue", V6, "tc"),
    (faults.no_agent, "ipip", V6, "xdp"),
    (faults.no_agent, "gue", V4, "xdp-generic"),
    (faults.strict_rp_filter, "dsr", V4, "tc"),
    (faults.strict_rp_filter, "ipip", V4, "xdp"),
    (faults.no_return_route, "nat", V4, "xdp"),
    (faults.no_return_route, "nat", V6, "tc"),
    (faults.filter_on_the_way, "fullnat", V4, "tc"),
    (faults.filter_on_the_way, "fullnat", V6, "xdp"),
], ids=lambda value: getattr(value, "__name__", str(value)))
def test_a_backend_that_breaks_is_silent_until_it_works(lab, fault, mode, family, hook):
    faults.balance(lab, hook, mode, family)
    connect_to_all(lab, family)
    assert not silent(lab)
    with fault(lab, lab.backends[BROKEN], family):
        knock_until(lab, family, {family.lan(BROKEN)})
        assert lab.lb.drops() == {}
    knock_until(lab, family, set(), allowed={family.lan(BROKEN)})


def test_every_view_shows_a_silent_backend(lab, tmp_path):
    faults.balance(lab, "tc", "dsr", V4)
    address = V4.lan(BROKEN)
    with faults.no_vip(lab, lab.backends[BROKEN], V4):
        knock_until(lab, V4, {address})
        for command in ("status", "top --count 1"):
            assert re.findall(r"(\S+) +up, silent", lab.lb.pchlb(command).stdout) == [address]
        [service] = lab.lb.json("status")["services"]
        assert {each["state"] for each in service["backends"]} == {"up"}
        [finding] = findings(lab).values()
        assert (finding["id"], finding["severity"]) == ("silent-backend", "problem")
        run_daemon(lab, tmp_path, "dsr")
        assert gauges(lab) == [f'backend_silent{{service="{V4.service()}",backend="{address}"}}']
        lab.lb.pchlb(finding["fix"].removeprefix("pchlb "))
        assert not silent(lab) and not gauges(lab)


def test_two_broken_backends_of_three_are_both_named(lab):
    faults.balance(lab, "xdp", "dsr", V6)
    with faults.no_vip(lab, lab.backends[11], V6), faults.no_vip(lab, lab.backends[13], V6):
        knock_until(lab, V6, {V6.lan(11), V6.lan(13)})


def test_the_only_backend_makes_its_service_silent(stack, tmp_path):
    lab = Lab(stack, backends=1)
    faults.balance(lab, "xdp", "dsr", V4)
    with faults.no_vip(lab, lab.backends[11], V4):
        knock_until(lab, V4, {V4.service()})
        assert "dsr, silent" in lab.lb.pchlb("top --count 1").stdout
        [finding] = findings(lab).values()
        for text in (finding["message"], lab.lb.pchlb("status").stdout):
            assert "no backend can answer" in text and "flood" in text
        run_daemon(lab, tmp_path, "dsr")
        assert gauges(lab) == [f'service_silent{{service="{V4.service()}"}}']
    lab.connect(V4)
    eventually(lambda: not silent(lab))


@pytest.mark.parametrize("mode, family, hook", [("dsr", V4, "xdp"), ("gue", V6, "tc")], ids=str)
def test_a_flood_is_blamed_on_no_backend(lab, one_cpu, mode, family, hook):
    def blames_none():
        return silent(lab) <= {family.service()}

    faults.balance(lab, hook, mode, family)
    connection = lab.connect(family)
    process = start_flood(lab, family)
    # One backend has a real client all along, and the others have only the flood.
    holds_for(LONG_ENOUGH, lambda: connection.echo(b"hello") and blames_none())
    eventually(lambda: silent(lab) == {family.service()})
    process.kill()
    process.wait()
    # The first client afterwards shows that one backend works, and nothing about the others.
    lab.connect(family)
    eventually(lambda: not silent(lab))
    holds_for(1, lambda: not silent(lab))


def test_old_connections_do_not_hide_a_silent_backend(lab, one_cpu):
    faults.balance(lab, "xdp", "dsr", V4)
    old = connect_to_all(lab, V4)[BROKEN]
    # The backend drops new connections, but serves the one that it has.
    lab.backends[BROKEN].run("nft -f -", input="""table inet fault { chain in {
        type filter hook input priority 0; tcp flags syn drop; }; }""")

    def is_named():
        old.echo(b"hello")
        knock(lab, V4, 60)
        return silent(lab) == {V4.lan(BROKEN)}

    eventually(is_named)


def test_a_new_backend_does_not_inherit_silence_with_its_id(stack, one_cpu):
    lab = Lab(stack, backends=2)
    faults.balance(lab, "tc", "dsr", V4)
    address, service = V4.lan(BROKEN), V4.service()
    clients = [V4.join(V4.client(), port) for port in range(2000, 2100)]
    ports = [port for port, backend in enumerate(lab.lb.which(service, clients), 2000)
             if backend == address]

    def send_one_syn():
        with lab.client.socket(V4.af, socket.SOCK_STREAM) as sock:
            sock.bind((V4.client(), ports[0]))
            sock.setblocking(False)
            sock.connect_ex((V4.vip, 80))

    def backend():
        return lab.lb.json("status")["services"][0]["backends"][1]

    with faults.no_vip(lab, lab.backends[BROKEN], V4):
        # The other backend gets no SYN at all, so these cannot be a flood.
        eventually(lambda: send_one_syn() or backend()["silent"])
        lab.lb.pchlb(f"backend del {service} {address}")
        # An id is used again only when the first chunk of 512 has no other.
        lab.lb.add_service(V4.service(81), "--mode ipip",
                           [f"10.9.{n >> 8}.{n & 255}" for n in range(509)])
        lab.lb.pchlb(f"backend add {service} {address}")
        send_one_syn()
        eventually(lambda: backend()["packets"] == 1)
        assert not backend()["silent"]
        eventually(lambda: send_one_syn() or backend()["silent"])


def test_checks_through_the_vip_do_not_hide_a_silent_backend(lab, tmp_path):
    """The backend can answer the balancer, which is on its link, but no client."""
    faults.balance(lab, "xdp", "dsr", V4)
    daemon = run_daemon(lab, tmp_path, "dsr",
                        check={"type": "tcp", "via": "vip", "interval": "50ms", "timeout": "2s"})
    lab.backends[BROKEN].ip(f"route add blackhole {V4.client()}")
    knock_until(lab, V4, {V4.lan(BROKEN)})
    assert not daemon.failing()


def test_the_example_alerts_fire(bare, tmp_path):
    (tmp_path / "test.yaml").write_text(json.dumps({
        "rule_files": [str(ROOT / "docs/examples/alerts.yaml")],
        "tests": [{"interval": "1m", "input_series": [
            {"series": f'pchlb_{kind}_silent{{service="s",backend="b"}}', "values": values}],
            "promql_expr_test": [{
                "expr": f'count(ALERTS{{alertname="Pchlb{kind.title()}Silent",'
                        'alertstate="firing"})',
                "eval_time": "10m", "exp_samples": samples}]}
            for kind in ("service", "backend") for values, samples in (
                ("1 1 1 1 1 1 1 1 1 0 1", [{"labels": "{}", "value": 1}]),
                ("0 0 0 0 0 0 0 0 0 1 0", []))]}))
    bare.run(["promtool", "test", "rules", tmp_path / "test.yaml"])
