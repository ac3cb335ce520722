# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Beside tcx programs, earlier tc filters and the old ingress qdisc."""
import ctypes
import errno
import json
import platform
import socket
import struct
import subprocess

import pytest

from rig import libbpf
from rig.family import V4
from rig.netns import checked, libc
from rig.releases import Release
from rig.wire import frame, ip, transport

SERVICE = V4.service()
AGENT = f"agent attach eth0 --vip {V4.vip} --from 10.0.0.0/24 --prepare"
TCX_INGRESS, TCX_EGRESS = 46, 47

# What each program returns, and what doctor should make of it. The frames of the tests are short.
PROGRAMS = {
    "hands_on": ("return -1;", None),
    "firewall": ("return skb->len > 900 ? 2 : -1;", None),
    "accepts": ("skb->mark = bpf_random(); return skb->len > 900 ? 2 : 0;", "problem"),
    "drops": ("return 2;", "problem"),
    "takes_some": ("return skb->len > 900 ? 0 : -1;", "advice"),
    "calls_on": ("bpf_tail_call(skb, &next, 0); return 0;", "advice"),
    "computes": ("return skb->mark - 1;", "advice"),
}


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    path = tmp_path_factory.mktemp("others") / "others.o"
    source = """struct skb { unsigned len, type, mark; };
                static unsigned (*bpf_random)(void) = (void *)7;
                static long (*bpf_tail_call)(void *, void *, unsigned) = (void *)12;
                struct { int (*type)[3], (*max_entries)[1], (*key_size)[4], (*value_size)[4]; }
                    next __attribute__((section(".maps")));"""
    for name, (body, _) in PROGRAMS.items():
        source += f'__attribute__((section("tc"))) int {name}(struct skb *skb) {{ {body} }}'
    subprocess.run(["clang", "-target", "bpf", "-O2", "-g", "-c", "-xc", "-", "-o", path],
                   input=source, text=True, check=True)
    handle = ctypes.c_void_p(libbpf.lib.bpf_object__open(str(path).encode()))
    libbpf.checked(libbpf.lib.bpf_object__load(handle))
    yield {name: libbpf.lib.bpf_program__fd(ctypes.c_void_p(
        libbpf.lib.bpf_object__find_program_by_name(handle, name.encode()))) for name in PROGRAMS}
    libbpf.lib.bpf_object__close(handle)


def has_tcx():
    return tuple(map(int, platform.release().split(".")[:2])) >= (6, 6)


needs_tcx = pytest.mark.skipif(not has_tcx(), reason="tcx came with Linux 6.6")


def program_id(fd):
    with open(f"/proc/self/fdinfo/{fd}") as info:
        return next(int(line.split()[1]) for line in info if line.startswith("prog_id"))


def add_tcx(host, fd, where=TCX_INGRESS):
    with host.entered():
        libbpf.checked(libbpf.lib.bpf_prog_attach(fd, socket.if_nametoindex("eth0"), where, 0))


def add_filter(host, fd):
    class Hook(ctypes.Structure):
        _fields_ = [("sz", ctypes.c_size_t), ("ifindex", ctypes.c_int), ("point", ctypes.c_int),
                    ("parent", ctypes.c_uint32)]

    class Options(ctypes.Structure):
        _fields_ = [("sz", ctypes.c_size_t), ("fd", ctypes.c_int),
                    *((name, ctypes.c_uint32) for name in ("flags", "id", "handle", "priority"))]

    host.run("tc qdisc replace dev eth0 clsact")
    with host.entered():
        hook = Hook(ctypes.sizeof(Hook), socket.if_nametoindex("eth0"), point=1)
        options = Options(ctypes.sizeof(Options), fd, priority=7)
        libbpf.checked(libbpf.lib.bpf_tc_attach(ctypes.byref(hook), ctypes.byref(options)))


def tcx_egress_count(host):
    count = ctypes.c_uint32()
    with host.entered():
        libbpf.checked(libbpf.lib.bpf_prog_query(socket.if_nametoindex("eth0"), TCX_EGRESS, 0,
                                                 None, None, ctypes.byref(count)))
    return count.value


def without_tcx():
    """Makes BPF_PROG_QUERY fail in this process, as Linux 6.1 does when it is asked for tcx."""
    load, jump_if, give = 0x20, 0x15, 0x06
    bpf, query = {"x86_64": 321, "aarch64": 280}[platform.machine()], 16
    steps = [(load, 0, 0, 0), (jump_if, 0, 3, bpf), (load, 0, 0, 16), (jump_if, 0, 1, query),
             (give, 0, 0, 0x50000 | errno.EINVAL), (give, 0, 0, 0x7fff0000)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    set_seccomp, by_filter = 22, ctypes.c_ulong(2)
    checked(libc.prctl(set_seccomp, by_filter,
                       struct.pack("HP", len(steps), ctypes.addressof(code))))


def findings(host, name, **options):
    said = host.pchlb("doctor --json", check=False, **options).stdout
    return [item for item in json.loads(said)["findings"] if item["id"] == name]


def forwards(wire):
    return bool(wire.send(frame(ip(V4) / transport("tcp"))).lan)


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("kind", ["filter", pytest.param("tcx", marks=needs_tcx)])
def test_an_earlier_program_is_named_if_it_can_be_in_the_way(bare, others, kind, name):
    severity, named = PROGRAMS[name][1], f"{name} (id {program_id(others[name])})"
    (add_tcx if kind == "tcx" else add_filter)(bare, others[name])
    warning = bare.pchlb("attach eth0").stderr
    found = findings(bare, "earlier-program")
    if severity is None:
        assert (warning, found) == ("", [])
    else:
        assert [item["severity"] for item in found] == [severity]
        assert all(word in said for word in (kind, named, "make it")
                   for said in (warning, found[0]["message"]))


def test_a_filter_that_came_later_is_found_and_the_fix_cures_it(bare_wire):
    host = bare_wire.host
    host.pchlb("attach eth0")
    host.add_service(SERVICE, "--mode dsr", [V4.lan(11)])
    host.run(["tc", *"filter add dev eth0 ingress protocol all bpf da bytecode".split(),
              "4,40 0 0 12,21 0 1 2048,6 0 0 0,6 0 0 4294967295"])
    assert not forwards(bare_wire)
    assert [item["severity"] for item in findings(host, "earlier-program")] == ["advice"]
    host.run("tc filter del dev eth0 ingress prio 49151")

    host.run(["tc", *"filter add dev eth0 ingress prio 3 bpf da bytecode".split(), "1,6 0 0 0"])
    [found] = findings(host, "earlier-program")
    assert found["severity"] == "problem"
    host.run(found["fix"])
    assert forwards(bare_wire) and findings(host, "earlier-program") == []


@pytest.mark.parametrize("place, named", [
    ("prio 5 protocol ip", True), ("prio 5 protocol arp", False),
    ("prio 5 protocol ip chain 1", False), ("prio 60000 protocol ip", False)])
def test_only_a_filter_that_sees_our_packets_first_is_named(lb, place, named):
    for _ in range(2):
        lb.run(f"tc filter add dev eth0 ingress {place} u32 match u32 0 0 classid 1:1")
    found = findings(lb, "earlier-program")
    assert ["of kind u32 with priority 5" in item["message"] for item in found] == [True] * named


@needs_tcx
def test_each_of_our_programs_is_covered(bare, others):
    add_tcx(bare, others["accepts"])
    add_tcx(bare, others["accepts"], TCX_EGRESS)
    assert "reach pchlb's punt handler" in bare.pchlb("attach eth0 --hook xdp").stderr
    said = bare.pchlb(f"service add {SERVICE} --mode nat").stderr
    assert "egress of eth0, and lets no packet reach pchlb's egress program" in said
    bare.pchlb("detach")
    assert bare.pchlb(AGENT).stderr.count("reach pchlb's agent") == 2
    assert len(findings(bare, "earlier-program")) == 2


def ingress_programs(host):
    listed = json.loads(host.run("tc -j filter show dev eth0 ingress").stdout)
    return sorted(item["options"]["prog"]["name"] for item in listed if "options" in item)


def offered_mss(lab):
    sock = lab.client.socket(socket.AF_INET, socket.SOCK_STREAM)
    sock.settimeout(10)
    sock.connect((V4.vip, 80))
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)


@needs_tcx
def test_the_agent_works_beside_the_old_qdisc(lab):
    lab.balance("tc", "ipip", V4)
    usual = offered_mss(lab)
    for host in lab.backends.values():
        host.pchlb("agent detach")
        host.run("tc qdisc add dev eth0 ingress")
        lab.start_agent(host)
        host.pchlb("upgrade")
    assert offered_mss(lab) == usual < 1448
    assert (ingress_programs(host), tcx_egress_count(host)) == (["pchlb_agent"], 1)
    host.pchlb("agent detach")
    assert (ingress_programs(host), tcx_egress_count(host)) == ([], 0)
    assert "qdisc ingress" in host.run("tc qdisc").stdout


@needs_tcx
def test_an_agent_that_lost_its_qdisc_is_found(bare):
    bare.run("tc qdisc add dev eth0 ingress")
    bare.pchlb(AGENT)
    bare.run("tc qdisc del dev eth0 ingress")
    assert [item["fix"] for item in findings(bare, "agent-ingress")] == ["pchlb upgrade"]
    bare.pchlb("upgrade")
    assert (ingress_programs(bare), tcx_egress_count(bare)) == (["pchlb_agent"], 1)


@needs_tcx
def test_a_local_client_of_nat_works_beside_the_old_qdisc(lab):
    lab.lb.run("tc qdisc add dev eth0 ingress")
    lab.lb.pchlb("attach eth0 --hook tc")
    lab.servers.serve(lab.backends[11], V4, V4.lan(11), 8080, "11")
    lab.lb.add_service(SERVICE, "--mode fullnat", [f"{V4.lan(11)}:8080"])
    lab.router.ip(f"route replace blackhole {V4.vip}")  # so that only the egress can deliver
    lab.lb.pchlb("upgrade")
    sock = lab.lb.socket(socket.AF_INET, socket.SOCK_STREAM)
    sock.settimeout(10)
    sock.connect((V4.vip, 80))
    lab.lb.pchlb("detach")
    assert (ingress_programs(lab.lb), tcx_egress_count(lab.lb)) == ([], 0)


def test_without_tcx_what_needs_egress_is_refused_before_any_change(bare, tmp_path):
    path = tmp_path / "pchlb.json"
    path.write_text(json.dumps({"version": 1, "interfaces": ["eth0"], "services": [{
        "address": SERVICE, "mode": "dsr", "check": {"type": "tcp", "via": "vip"},
        "backends": [V4.lan(11)]}]}))
    bare.run("tc qdisc add dev eth0 ingress")
    bare.ip(f"route add default via {V4.lan(1)}")
    for command in (AGENT, f"apply {path}"):
        done = bare.pchlb(command, check=False, preexec_fn=without_tcx)
        assert done.returncode == 1 and "'tc qdisc del dev eth0 ingress'" in done.stderr
        assert ingress_programs(bare) == [] and V4.vip not in bare.run("ip addr").stdout
    bare.run("tc qdisc del dev eth0 ingress")
    for command in (AGENT, f"apply {path}"):
        bare.pchlb(command, preexec_fn=without_tcx)


def test_without_tcx_nat_still_serves_other_hosts(lab):
    lab.lb.run("tc qdisc add dev eth0 ingress")
    lab.lb.pchlb("attach eth0 --hook tc")
    lab.servers.serve(lab.backends[11], V4, V4.lan(11), 8080, "11")
    added = lab.lb.pchlb(f"service add {SERVICE} --mode fullnat", preexec_fn=without_tcx)
    assert "own clients" in added.stderr and "old ingress qdisc" in added.stderr
    lab.lb.pchlb(f"backend add {SERVICE} {V4.lan(11)}:8080", preexec_fn=without_tcx)
    assert offered_mss(lab) and ingress_programs(lab.lb) == ["pchlb_tc"]
    [found] = findings(lab.lb, "egress", preexec_fn=without_tcx)
    assert "old ingress qdisc" in found["message"]


@needs_tcx
@pytest.mark.parametrize("commands, stays", [
    ([AGENT], "pchlb_agent"), (["attach eth0", f"service add {SERVICE} --mode nat"], "pchlb_tc")],
    ids=["agent", "balancer"])
def test_an_upgrade_moves_what_release_0_1_left_at_ingress(bare, commands, stays):
    bare.run("tc qdisc add dev eth0 ingress")
    for command in commands:
        Release(bare, "0.1").pchlb(command)
    assert len(ingress_programs(bare)) == 2
    assert [item["fix"] for item in findings(bare, "egress")] == ["pchlb upgrade"]
    bare.pchlb("upgrade")
    assert (ingress_programs(bare), tcx_egress_count(bare)) == ([stays], 1)
    assert findings(bare, "egress") == []
