# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""One service on several addresses: they share backends, states, checks, counts and clients."""
import collections
import json

import pytest
import yaml

from rig.checks import QUICK, web
from rig.daemon import Daemon
from rig.family import FAMILIES, V4, V6
from rig.netns import eventually

BOTH = f"{V4.vip}:80,443"


@pytest.fixture
def site(lab):
    for n, host in lab.backends.items():
        lab.serve(host, 443)
        for port in (80, 443):
            lab.servers.serve(host, V4, V4.lan(n), port, str(n))
    return lab


def the_service(lab):
    [service] = lab.lb.json("status")["services"]
    return service


def test_one_file_entry_serves_both_families_ports_and_protocols(site, hook):
    site.attach(hook)
    for host in site.backends.values():
        site.start_agent(host)
    text = f"""version: 1
services:
  - address: ["{BOTH}/tcp+udp", "[{V6.vip}]:80"]
    mode: ipip
    balance: least-connections
    backends: [{", ".join(map(V4.lan, site.backends))}]
"""
    site.lb.pchlb("apply -", input=text)
    assert site.lb.pchlb("apply -", input=text).stdout == "no change\n"
    ways = [(V4, "tcp", 80), (V4, "udp", 443), (V6, "tcp", 80), (V4, "tcp", 443), (V4, "udp", 80)]
    flows = [site.connect(family, proto, port=port) for family, proto, port in ways * 3]
    assert set(collections.Counter(flow.backend for flow in flows).values()) == {5}
    service = the_service(site)
    assert len(service["addresses"]) == 5 and service["address"] == V4.service()
    assert [backend["connections"] for backend in service["backends"]] == [5, 5, 5]
    assert len(site.lb.flows(V6.service())) == 15

    saved = site.lb.pchlb("save").stdout
    assert yaml.safe_load(saved)["services"][0]["address"] == service["addresses"]
    site.lb.pchlb("upgrade --max-flows 9999")
    assert site.lb.pchlb("apply -", input=saved).stdout == "no change\n"
    site.lb.pchlb(f"backend drain {V6.service()} {V4.lan(11)}")
    assert "11" not in {site.connect(family, proto, port=port).backend
                        for family, proto, port in ways * 2}
    assert [flow.backend for flow in flows] == [flow.echo(b"still here") for flow in flows]
    site.lb.pchlb(f"service del {V4.service(443, 'udp')}")
    assert not site.lb.json("status")["services"]


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_a_client_has_one_backend_for_all_ports_and_an_added_address_moves_nothing(site, mode):
    def backends(**how):
        return [site.connect(V4, source=(client, 0), **how).backend for client in clients]

    clients = [V4.client(n) for n in range(100, 130)]
    site.client.ip(*(f"addr add {V4.cidr(client)} dev eth0" for client in clients))
    site.attach("xdp")
    site.lb.add_service(V4.service(), f"--mode {mode} --persistence 5m", [V4.lan(11), V4.lan(12)])
    connections = [site.connect(V4, source=(client, 0)) for client in clients]
    first = [item.backend for item in connections]
    site.lb.pchlb(f"backend add {V4.service()} {V4.lan(13)}")
    said = site.lb.pchlb(f"service set {V4.service()} --address {V4.vip}:443,80/udp+tcp --dry-run")
    assert "~ addresses" in said.stdout and "0.0% of flows would move" in said.stdout
    site.lb.pchlb(f"service set {V4.service()} --address {V4.vip}:443,80/udp+tcp")
    assert backends(port=443) == backends(proto="udp") == backends() == first
    assert site.lb.which(V4.service(443), clients) == [V4.lan(n) for n in first]

    site.lb.pchlb(f"backend down {V4.service()} {V4.lan(11)}")
    second = backends(port=443)
    site.lb.pchlb(f"backend up {V4.service()} {V4.lan(11)}")
    assert "11" not in second and backends() == backends(proto="udp", port=443) == second
    assert {each["client"] for each in site.lb.flows("--clients")} == set(clients)
    site.lb.pchlb(f"service set {V4.service()} --address {V4.service()}")
    assert the_service(site)["addresses"] == [V4.service()]
    assert all(item.echo(b"still here") for item in connections if item.backend == "12")


def test_one_check_decides_for_all_addresses_and_a_limit_is_shared(site, tmp_path):
    pages = {n: web(site, n, V4) for n in (11, 12)}
    daemon = Daemon(site.lb, tmp_path, {"interfaces": ["eth0"], "route-table": 100, "services": [{
        "address": [BOTH, "198.18.0.2:80"], "mode": "fullnat",
        "check": QUICK | {"type": "http", "port": 8080},
        "backends": [V4.lan(11), {"address": V4.lan(12), "max-connections": 4}]}]})
    pages[11].answer = (503, b"")
    eventually(daemon.failing)
    assert daemon.log().count("is failing") == 1
    assert [site.connect(V4, port=port).backend for port in (80, 443) * 2] == ["12"] * 4
    with pytest.raises(ConnectionRefusedError):
        site.connect(V4, port=443)
    assert len(site.lb.run("ip route show table 100").stdout.splitlines()) == 2


def test_a_file_can_join_split_and_reorder_services(site):
    def apply(*addresses):
        site.lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
            {"address": address, "mode": "dsr", "backends": list(map(V4.lan, site.backends))}
            for address in addresses]}))
        assert all(item.echo(b"still here") == item.backend for item in connections)
        return [service["addresses"] for service in site.lb.json("status")["services"]]

    site.attach("tc")
    http, https, connections = V4.service(), V4.service(443), []
    apply(http, https)
    connections += [site.connect(V4, port=port) for port in (80, 443) * 10]
    assert apply([https, http]) == [[https, http]] == apply([http, https])
    assert apply(http, [https, V4.service(80, "udp")]) == [[http], [https, V4.service(80, "udp")]]
    assert apply(https, http) == [[http], [https]]


@pytest.mark.parametrize("services, message", [
    ("{address: [198.18.0.1:80,443], mode: dsr, backends: []}", "in quotes"),
    ("{address: '198.18.0.1:80,80', mode: dsr, backends: []}", "given twice"),
    ("{address: '198.18.0.1:80,', mode: dsr, backends: []}", "port"),
    ("{address: 198.18.0.1:53/tcp+sctp, mode: dsr, backends: []}", "sctp"),
    ("{address: [], mode: dsr, backends: []}", "address"),
    ("{address: [198.18.0.1:80, '[2001:db8::1]:80'], mode: dsr, backends: [10.0.0.11]}",
     "[2001:db8::1]:80/tcp: backend 10.0.0.11 is IPv4"),
    ("{address: '198.18.0.1:80,81', mode: dsr, backends: []}, "
     "{address: 198.18.0.1:81, mode: dsr, backends: []}", "repeated"),
    ("{address: '198.18.0.1:%s', mode: dsr, backends: []}" % ",".join(map(str, range(100, 165))),
     "at most 64")], ids=range(8))
def test_bad_addresses_are_refused(bare, services, message):
    done = bare.pchlb("resolve -", check=False, input=f"version: 1\nservices: [{services}]\n")
    assert done.returncode == 1 and message in done.stderr


def test_an_address_of_another_service_is_refused(lb):
    for family in FAMILIES:
        lb.add_service(family.service(), "--mode ipip", [])
    before = lb.pchlb("save").stdout
    for command in (f"service set {V4.service()} --address {V4.service()} {V6.service()}",
                    f"service add {BOTH} --mode ipip"):
        assert "already" in lb.pchlb(command, check=False).stderr
    assert lb.pchlb("save").stdout == before
