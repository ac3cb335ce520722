# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""pchlb doctor --probe, and checks through a VIP that is the balancer's own address."""
import json
import signal
import socket
import subprocess

import pytest

from rig import faults
from rig.daemon import Daemon
from rig.family import FAMILIES, HOOKS, V4, V6
from rig.lab import BALANCER
from rig.netns import PCHLB, eventually


MODES = ["dsr", "ipip", "gue", "nat", "fullnat"]
# Addresses for the balancer that stand for a client. They are in none of the lab's subnets.
OUTSIDE = {V4: "198.19.9.9", V6: "2001:db8:9::9"}


def probe(lab, options="", prefix=""):
    """The result for each backend, by service, and the findings of the probe."""
    done = lab.lb.run(f"{prefix} {PCHLB} doctor --probe --json {options}", check=False)
    assert done.stdout, done.stderr
    report, results = json.loads(done.stdout), {}
    for each in report["probes"]:
        results.setdefault(each["service"], {})[each["backend"]] = each["result"]
    findings = [each for each in report["findings"] if each["id"].startswith("probe-")]
    assert done.returncode == any(each["severity"] == "problem" for each in report["findings"])
    return results, findings


def expected(lab, family, odd_one="answered"):
    return {family.lan(n): odd_one if n == 12 else "answered" for n in lab.backends}


def balance_both(lab, hook, mode):
    faults.balance(lab, hook, mode, V4)
    for host in lab.backends.values() if "nat" in mode else ():
        lab.servers.serve(host, V6, V6.lan(host.number), 80, str(host.number))
    lab.lb.add_service(V6.service(), f"--mode {mode}", map(V6.lan, lab.backends))


def attachments(host):
    return [host.run(command).stdout for command in (
        "tc qdisc", "tc filter show dev eth0 egress", "tc filter show dev lo egress")]


@pytest.mark.parametrize("own_vip", [False, True], ids=["routed", "own"])
@pytest.mark.parametrize("mode", MODES)
def test_healthy_backends_answer(one_cpu, lab, mode, own_vip):
    """On two CPUs a probe's RST may overtake its ACK, and then the backend counts no connection."""
    balance_both(lab, HOOKS[(MODES.index(mode) + own_vip) % len(HOOKS)], mode)
    if own_vip:
        lab.lb.ip(*(f"addr add {family.vip} dev eth0" for family in FAMILIES))
    before = attachments(lab.lb)
    results, findings = probe(lab)
    assert results == {family.service(): expected(lab, family) for family in FAMILIES}
    assert [each["id"] for each in findings] == ["probe-return-route"] * (mode == "nat")
    assert attachments(lab.lb) == before and not lab.lb.drops()
    # Each backend has had one connection in each family, so none answered for another.
    for host in lab.backends.values():
        eventually(lambda: host.snmp()["TcpPassiveOpens"] == 2)


def test_a_tunnel_of_the_other_family_from_an_own_vip(lab):
    lab.attach("tc")
    for host in lab.backends.values():
        lab.start_agent(host)
    for family, outer in ((V4, V6), (V6, V4)):
        lab.lb.ip(f"addr add {family.vip} dev lo")
        lab.lb.add_service(family.service(), "--mode gue", map(outer.lan, lab.backends))
    assert probe(lab) == ({V4.service(): expected(lab, V6), V6.service(): expected(lab, V4)}, [])


@pytest.mark.parametrize("fault, mode, family", [
    (faults.no_vip, "dsr", V4), (faults.no_vip, "gue", V6), (faults.no_agent, "ipip", V4),
    (faults.filter_on_the_way, "fullnat", V6), (faults.filter_on_the_way, "nat", V4)],
    ids=lambda value: getattr(value, "__name__", str(value)))
def test_it_names_the_backend_with_a_fault(lab, fault, mode, family):
    faults.balance(lab, "xdp", mode, family)
    with fault(lab, lab.backends[12], family):
        results, findings = probe(lab)
    assert results == {family.service(): expected(lab, family, "silent")}
    problem, = (each for each in findings if each["severity"] == "problem")
    assert problem["id"] == "probe-silent" and f"backend {family.lan(12)} " in problem["message"]


@pytest.mark.parametrize("fault, mode, family", [
    (faults.strict_rp_filter, "ipip", V4), (faults.no_return_route, "nat", V4),
    (faults.no_return_route, "nat", V6)],
    ids=lambda value: getattr(value, "__name__", str(value)))
def test_a_fault_in_the_route_to_clients_needs_an_outside_address(lab, fault, mode, family):
    faults.balance(lab, "tc", mode, family)
    lab.lb.ip(f"addr add {OUTSIDE[family]} dev lo")
    if mode != "nat":
        lab.router.ip(f"route add {OUTSIDE[family]} via {family.lan(BALANCER)}")
    with fault(lab, lab.backends[12], family):
        assert probe(lab)[0] == {family.service(): expected(lab, family)}
        results, findings = probe(lab, f"--from {OUTSIDE[family]}")
    assert results == {family.service(): expected(lab, family, "silent")}
    assert [each["id"] for each in findings] == ["probe-silent"]


@pytest.mark.parametrize("own_vip", [False, True], ids=["routed", "own"])
@pytest.mark.parametrize("mode", MODES)
def test_it_names_the_backend_behind_a_small_mtu(lab, mode, own_vip):
    balance_both(lab, "tc", mode)
    if own_vip:
        lab.lb.ip(*(f"addr add {family.vip} dev eth0" for family in FAMILIES))
    with faults.small_switch_port(lab, lab.backends[12], V4):
        results, findings = probe(lab)
    assert results == {family.service(): expected(lab, family, "stalled") for family in FAMILIES}
    problems = [each for each in findings if each["severity"] == "problem"]
    for family, problem in zip(FAMILIES, problems, strict=True):
        size = 1500 - {"ipip": family.header, "gue": family.header + 12}.get(mode, 0)
        assert problem["id"] == "probe-stalled" and f"of {size} bytes" in problem["message"]
        assert f"backend {family.lan(12)} " in problem["message"]
    assert not lab.checksum_errors()


@pytest.mark.parametrize("own_vip", [False, True], ids=["routed", "own"])
@pytest.mark.daily(1)
def test_the_full_size_is_what_the_mss_and_icmp_allow(lab, own_vip):
    """Backend 11 has a small port and says so. The others leave it to the balancer's ICMP."""
    balance_both(lab, "tc", "ipip")
    if own_vip:
        lab.lb.ip(*(f"addr add {family.vip} dev eth0" for family in FAMILIES))
    for n, host in lab.backends.items():
        lab.start_agent(host, f"--mtu {1400 if n == 11 else 65535}")
    with (faults.small_switch_port(lab, lab.backends[11], V4),
          faults.small_switch_port(lab, lab.backends[12], V4)):
        results, _ = probe(lab)
    assert results == {family.service(): expected(lab, family, "stalled") for family in FAMILIES}


@pytest.mark.daily(1)
def test_the_server_reads_nothing_of_the_full_size_packet(lab, family):
    lab.attach("tc")
    lab.lb.add_service(family.service(81), "--mode dsr", [family.lan(11)])
    backend = lab.backends[11]
    listener = backend.socket(family.af, socket.SOCK_STREAM)
    listener.bind((family.vip, 81))
    listener.listen()
    assert probe(lab) == ({family.service(81): {family.lan(11): "answered"}}, [])
    assert lab.lb.json("stats")["services"][0]["bytes"] == 0
    with listener.accept()[0] as connection, pytest.raises(ConnectionResetError):
        connection.recv(1)
    assert backend.snmp()["TcpExtDelayedACKLost"] >= 1
    results, [advice] = probe(lab, prefix="setpriv --bounding-set -net_raw")
    assert results[family.service(81)] == {family.lan(11): "answered"}
    assert advice["severity"] == "advice" and "CAP_NET_RAW" in advice["message"]


@pytest.mark.daily(1)
def test_a_server_that_closes_at_once_hides_no_small_mtu(lab, family):
    lab.attach("tc")
    lab.lb.add_service(family.service(81), "--mode dsr", map(family.lan, lab.backends))
    for host in lab.backends.values():
        listener = host.socket(family.af, socket.SOCK_STREAM)
        listener.bind((family.vip, 81))
        listener.listen()
        lab.servers.watch(listener, lambda sock, _: sock.accept()[0].close(), None)
    with faults.small_switch_port(lab, lab.backends[12], family):
        assert probe(lab)[0] == {family.service(81): expected(lab, family, "stalled")}


def test_refusals_udp_ranges_and_backends_that_are_down(lab):
    lab.balance("tc", "dsr", V4)
    lab.lb.pchlb(f"backend down {V4.service()} {V4.lan(13)}")
    # The range's first two ports belong to narrower services.
    for ports in (81, "80-90"):
        lab.lb.add_service(V4.service(ports), "--mode dsr", [V4.lan(11)])
    done = lab.lb.pchlb("doctor --probe", check=False)
    assert done.returncode == 1
    for line in ("probe: 2 answered, 3 skipped, 2 refused",
                 f"problem: backend {V4.lan(11)} of {V4.service(81)} refuses",
                 f"advice: backend {V4.lan(11)} of {V4.service('80-90')} refuses a connection to "
                 "port 82", f"advice: service {V4.service(80, 'udp')} is not probed"):
        assert line in done.stdout


def test_it_says_why_it_cannot_probe(lab):
    lab.balance("tc", "dsr", V4)
    for options, status, message in (
            ("--from 10.0.0.2", 2, "needs --probe"), ("--probe --from x", 2, "--from"),
            ("--probe --from 10.0.0.2 10.0.0.3", 2, "one address of each family"),
            (f"--probe --from {OUTSIDE[V4]}", 1, "not an address of this host")):
        done = lab.lb.pchlb(f"doctor {options}", check=False)
        assert done.returncode == status and message in done.stderr
    lab.lb.ip("route del default")
    assert "needs a route to the VIP" in probe(lab)[1][0]["message"]
    lab.lb.ip(f"addr add {V4.cidr(V4.vip)} dev eth0",
              f"addr del {V4.cidr(V4.lan(BALANCER))} dev eth0")
    assert "no IPv4 address but its VIPs" in probe(lab)[1][0]["message"]


def test_more_backends_than_descriptors(lab):
    lab.attach("tc")
    lab.lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
        {"address": V4.service(port), "mode": "dsr", "backends": list(map(V4.lan, lab.backends))}
        for port in range(80, 380)]}))
    results, findings = probe(lab, prefix="prlimit --nofile=100")
    assert results.pop(V4.service()) == expected(lab, V4)
    assert [result for each in results.values() for result in each.values()] == ["refused"] * 897
    assert len(findings) == 897


def test_a_probe_does_not_inherit_the_translation_of_a_silent_one(lab):
    faults.balance(lab, "tc", "fullnat", V4)
    lab.lb.sysctl("ipv4/ip_local_port_range", "40000 40000")
    with faults.filter_on_the_way(lab, lab.backends[12], V4):
        assert probe(lab)[0] == {V4.service(): expected(lab, V4, "silent")}


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_a_probe_that_is_stopped_leaves_nothing(lab, how):
    faults.balance(lab, "tc", "dsr", V4)
    before = attachments(lab.lb)
    with faults.no_vip(lab, lab.backends[12], V4):
        process = lab.lb.start(f"{PCHLB} doctor --probe", stderr=subprocess.DEVNULL)
        eventually(lambda: lab.backends[11].snmp()["TcpPassiveOpens"])
        # Another command neither waits for the probe nor takes its program away.
        lab.lb.pchlb(f"service set {V4.service()}")
        assert attachments(lab.lb) != before and process.poll() is None
        process.send_signal(how)
        assert process.wait(10)
    if how == signal.SIGKILL:
        eventually(lambda: lab.lb.pchlb(f"service set {V4.service()}")
                   and attachments(lab.lb) == before)
    assert attachments(lab.lb) == before


@pytest.mark.parametrize("hook, mode, family", [("xdp", "dsr", V4), ("tc", "gue", V4),
                                                ("xdp-generic", "ipip", V6)], ids=str)
def test_checks_via_a_vip_that_is_the_balancers_own(lab, hook, mode, family, tmp_path):
    faults.balance(lab, hook, mode, family)
    lab.lb.ip(f"addr add {family.vip} dev eth0")
    daemon = Daemon(lab.lb, tmp_path, {"services": [
        {"address": family.service(), "mode": mode, "backends": list(map(family.lan, lab.backends)),
         "check": {"type": "tcp", "via": "vip", "interval": "50ms", "timeout": "500ms"}}]})
    with faults.no_vip(lab, lab.backends[12], family):
        eventually(lambda: daemon.failing() == {family.lan(12)})
    eventually(lambda: not daemon.failing())
