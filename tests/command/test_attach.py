# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Attaching, beside other programs and other namespaces."""
import json
import os
import pathlib
import subprocess

import pytest

from rig.lock import Ticket
from rig.netns import OBJECT, PCHLB

SERVICE = "198.18.0.1:80"


def compiled(source, path):
    subprocess.run(["clang", "-target", "bpf", "-O2", "-g", "-c", "-xc", "-", "-o", path],
                   input=source, text=True, check=True)
    return path


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    source = """__attribute__((section("xdp"))) int other_xdp(void *ctx) { return 2; }
                __attribute__((section("tc"))) int other_tc(void *ctx) { return -1; }"""
    return compiled(source, tmp_path_factory.mktemp("foreign") / "foreign.o")


def filters(host, name="eth0"):
    listed = json.loads(host.run(f"tc -j filter show dev {name} ingress").stdout)
    return sorted(item["options"]["prog"]["name"] for item in listed if "options" in item)


def hooks(host):
    return {item["name"]: item["hook"] for item in host.json("status")["interfaces"]}


def test_auto_takes_tc_on_a_veth_and_native_xdp_warns(bare):
    assert bare.pchlb("attach eth0").stderr == ""
    assert bare.pchlb("attach eth0").stdout == "no change\n"
    assert "gro on tx off" in bare.pchlb("attach eth1 --hook xdp").stderr
    assert hooks(bare) == {"eth0": "tc", "eth1": "xdp"}


def test_detach_leaves_no_trace(bare, hook):
    def snapshot():
        return [bare.run(command).stdout for command in ("tc qdisc", "ip neigh", "ip netconf")]

    before = snapshot()
    bare.pchlb(f"attach eth0 eth1 --hook {hook}")
    bare.add_service(SERVICE, "--mode ipip", ["10.0.0.11", "fd00::11"])
    assert bare.sysctl("ipv4/conf/eth0/forwarding") == "0"
    bare.pchlb("detach eth0")
    assert len(bare.json("status")["services"]) == 1
    assert "- service 198.18.0.1:80/tcp" in bare.pchlb("detach --dry-run").stdout
    bare.pchlb("detach")
    assert snapshot() == before
    assert "xdp" not in bare.link("eth1")


def test_another_xdp_program_is_left_alone(bare, foreign):
    bare.run(f"ip link set dev eth0 xdp obj {foreign} sec xdp")
    before = bare.link("eth0")["xdp"]
    for hook in ("xdp", "xdp-generic"):
        refused = bare.pchlb(f"attach eth1 eth0 --hook {hook}", check=False)
        assert refused.returncode == 1 and "not pchlb's" in refused.stderr
        assert "xdp" not in bare.link("eth1")
    bare.pchlb("attach eth0")
    bare.pchlb("detach")
    assert bare.link("eth0")["xdp"] == before


@pytest.mark.parametrize("first", ["theirs", "ours"])
def test_another_filter_is_left_alone(bare, foreign, first):
    if first == "ours":
        bare.pchlb("attach eth0")
    else:
        bare.run("tc qdisc add dev eth0 clsact")
    bare.run(f"tc filter add dev eth0 ingress prio 1 handle 1 bpf da obj {foreign} sec tc")
    bare.pchlb("attach eth0")
    assert filters(bare) == ["other_tc", "pchlb_tc"]
    bare.pchlb("detach")
    assert filters(bare) == ["other_tc"]


def test_a_refusal_by_the_driver_undoes_the_rest(bare):
    bare.ip("link add br0 type bridge")
    refused = bare.pchlb("attach eth0 br0 --hook xdp", check=False)
    assert refused.returncode == 1 and "--hook tc" in refused.stderr
    assert "xdp" not in bare.link("eth0")
    assert "clsact" not in bare.run("tc qdisc").stdout


@pytest.fixture
def rejected(tmp_path):
    """The command, with each call of bpf_redirect() in its programs made one of no helper."""
    path = tmp_path / "pchlb"
    path.write_bytes(pathlib.Path(PCHLB).read_bytes().replace(
        bytes.fromhex("85000000 17000000"), bytes.fromhex("85000000 ff7f0000")))
    path.chmod(0o755)
    return path


def test_a_program_that_the_kernel_rejects(lb, rejected):
    before = lb.json("status"), lb.run("tc filter show dev eth0 ingress").stdout
    for command in ("attach eth0 --hook xdp", "upgrade", "upgrade --max-flows 100"):
        done = lb.run(f"{rejected} {command}", check=False)
        assert done.returncode == 1 and "invalid func unknown#32767" in done.stderr
        assert (lb.json("status"), lb.run("tc filter show dev eth0 ingress").stdout) == before


def test_an_unknown_layout_is_left_alone(bare):
    def bpftool(command):
        return json.loads(bare.run(f"bpftool -j {command}").stdout)

    bare.pchlb("attach eth0 --hook xdp")
    ids = bpftool(f"prog show id {bare.link('eth0')['xdp']['prog']['id']}")["map_ids"]
    [state] = [n for n in ids if bpftool(f"map show id {n}")["name"] == ".data.pchlb"]
    value = ["99", *bpftool(f"map dump id {state}")[0]["value"][1:]]
    bare.run(f"bpftool map update id {state} key 0 0 0 0 value {' '.join(value)}")
    for command in (f"service add {SERVICE} --mode dsr", "upgrade", "attach eth1"):
        done = bare.pchlb(command, check=False)
        assert done.returncode == 1 and "layout 99" in done.stderr and "detach" in done.stderr
    assert bpftool(f"map dump id {state}")[0]["value"][1:] == value[1:]
    bare.pchlb("detach")
    assert "xdp" not in bare.link("eth0")


def test_maps_of_the_same_layout_and_another_size_are_left_alone(bare, tmp_path):
    source = """__attribute__((section(".data.pchlb"))) volatile int state[768] = { 2, 250 };
                __attribute__((section("xdp"))) int pchlb_xdp(void *ctx) { return state[0]; }"""
    bare.run(f"ip link set dev eth0 xdp obj {compiled(source, tmp_path / 'between.o')} sec xdp")
    for command in ("status", f"service add {SERVICE} --mode dsr", "upgrade", "attach eth1"):
        done = bare.pchlb(command, check=False)
        assert done.returncode == 1 and "between two releases" in done.stderr
    bare.pchlb("detach")
    assert "xdp" not in bare.link("eth0")


def test_two_uses_of_ip_link_become_one_balancer(bare):
    bare.run(f"ip link set dev eth0 xdp obj {OBJECT} sec xdp")
    bare.add_service(SERVICE, "--mode dsr", ["10.0.0.11"])
    bare.run(f"ip link set dev eth1 xdp obj {OBJECT} sec xdp")
    bare.pchlb(f"backend add {SERVICE} 10.0.0.12")
    bare.run("ip link set dev eth0 xdp off")
    assert len(bare.json("status")["services"][0]["backends"]) == 2
    bare.pchlb(f"backend down {SERVICE} 10.0.0.12")
    assert (filters(bare, "eth0"), filters(bare, "eth1")) == ([], ["pchlb_assistant"])


def test_named_namespaces_keep_their_state_apart(stack):
    def run(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    names = [f"pchlb-test-{os.getpid()}-{n}" for n in (1, 2)]
    for port, name in enumerate(names, 1):
        run("ip", "netns", "add", name)
        stack.callback(run, "ip", "netns", "del", name)
        run("ip", "-n", name, *"link add eth0 index 7 type veth peer name eth1".split())
        for command in ("attach eth0", f"service add 198.18.0.1:{port} --mode dsr"):
            run("ip", "netns", "exec", name, PCHLB, *command.split())
    for port, name in enumerate(names, 1):
        status = json.loads(run("ip", "netns", "exec", name, PCHLB, "--json"))
        assert [item["address"] for item in status["services"]] == [f"198.18.0.1:{port}/tcp"]


def test_the_least_privileges(bare):
    def given(capabilities, command):
        return bare.run(f"setpriv --inh-caps -all --bounding-set -all,{capabilities} {PCHLB} "
                        + command, check=False)

    for command in ("attach eth0", "service add 198.18.0.1:80 --mode fullnat",
                    "backend add 198.18.0.1:80 10.0.0.11", "upgrade --max-flows 100"):
        assert given("+sys_admin,+net_admin", command).returncode == 0, command
    for command in ("status", "stats", "which 198.18.0.1:80 10.1.1.1:1", "flows", "save",
                    "top --count 1 --interval 100ms", "trace --timeout 100ms"):
        assert given("+sys_admin", command).returncode == 0, command
        assert "needs privileges" in given("+bpf,+perfmon,+net_admin", command).stderr


def test_a_long_wait_for_the_lock_is_explained(lb):
    lock = Ticket(lb, "w")
    process = lb.start(f"{PCHLB} status", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    assert b"ps -fC pchlb" in process.stderr.readline()
    lock.close()
    assert process.wait(10) == 0
