# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Changes are whole or not at all: under traffic, under kill -9, and side by side."""
import concurrent.futures
import json
import os
import subprocess
import threading

import pytest

from rig.family import V4
from rig.kills import kills, on_x86
from rig.netns import PCHLB
from rig.wire import frame, ip, transport

SERVICE = V4.service()
PORTS = range(1000, 1024)


def config(mode, numbers, ports=(80,), **more):
    return json.dumps({"version": 1, "interfaces": ["eth0"], **more, "services": [
        {"address": V4.service(port), "mode": mode, "flows": "stateless", "when-empty": "drop",
         "backends": [V4.lan(n) for n in numbers]} for port in ports]})


OLD = config("dsr", [11, 12, 13], [80, 81])
FRAMES = [bytes(frame(ip(V4) / transport("tcp", port, dport))) for port in PORTS
          for dport in (80, 81, 82)]


def observe(wire):
    """What the command says, and what packets meet."""
    return wire.host.pchlb("save").stdout, sorted(wire.flood(FRAMES))


CHANGES = [
    f"backend down {SERVICE} 10.0.0.12",
    f"backend add {SERVICE} 10.0.0.14 10.0.0.15 --weight 2",
    f"backend del {SERVICE} 10.0.0.11",
    f"service set {SERVICE} --mode ipip --seed 1",
    f"service del {SERVICE}",
    f"service add {V4.service(82)} --mode dsr",
    "apply -",
]


@pytest.mark.slow
@on_x86
@pytest.mark.parametrize("command", CHANGES)
def test_killed_at_every_write(bare_wire, command):
    lb, new_file = bare_wire.host, config("ipip", [12, 14], [80, 82])
    # So small that ids and memory are collected again and again on the way.
    lb.pchlb("attach eth0 --max-services 3 --max-backends 8 --max-slots 16 --max-flows 16")
    lb.pchlb("apply -", input=OLD)
    old = observe(bare_wire)
    lb.pchlb(command, input=new_file)
    new = observe(bare_wire)
    assert old[0] != new[0]
    lb.pchlb("apply -", input=old[0])
    for write in kills(lb, command, "memory", input=new_file):
        seen = observe(bare_wire)
        assert seen in (old, new), write
        if seen == new:
            lb.pchlb("apply -", input=old[0])
    assert observe(bare_wire) == new and write > 2


@pytest.mark.slow
@pytest.mark.parametrize("call, fault, hook", [
    ("bpf", "error=ENOMEM", "tc"), ("sendto", "error=ENOMEM", "xdp"),
    ("sendto", "signal=KILL", "xdp")])
def test_a_first_apply_that_fails_at_every_system_call(bare_wire, call, fault, hook):
    """What bpf() makes dies with the process until sendto() attaches it, so kill at those."""
    lb = bare_wire.host
    small = {"max-services": 3, "max-backends": 8, "max-slots": 16, "max-flows": 16}
    text = config("ipip", [11, 12], interfaces=[{"name": "eth0", "hook": hook}], **small)
    lb.pchlb("apply -", input=text)
    wanted = observe(bare_wire)
    number = 0

    def fail_at(number):
        return lb.run(f"strace -e {call} -e inject={call}:{fault}:when={number} {PCHLB} apply -",
                      input=text, check=False)

    def is_in_the_lock(done):
        return "cannot look for other pchlb processes" in done.stderr

    def state():
        return (lb.link("eth0").get("xdp"), lb.run("tc qdisc show").stdout,
                lb.run("ip route show table all").stdout, lb.sysctl("ipv4/conf/lo/forwarding"))

    lb.pchlb("detach")
    untouched = state()
    while True:
        lb.pchlb("detach")
        assert "xdp" not in lb.link("eth0") and not lb.run("tc filter show dev eth0 ingress").stdout
        number += 1
        # The lock makes calls for each map of the machine, and those all fail alike.
        while is_in_the_lock(done := fail_at(number)):
            while is_in_the_lock(fail_at(number + 25)):
                number += 25
            lb.pchlb("detach")
            number += 1
        assert sorted(bare_wire.flood(FRAMES)) in ([], wanted[1]), number
        # Where the failure has left nothing, the next command would be the first one again.
        if state() != untouched:
            lb.pchlb("apply -", input=text)
            assert observe(bare_wire) == wanted, number
        if "INJECTED" not in done.stderr and "killed by" not in done.stderr:
            break
    assert number > 10 and observe(bare_wire) == wanted


def test_no_packet_sees_half_a_change(stack, bare_wire, hook):
    lb, files, outcomes = bare_wire.host, [], []
    lb.pchlb(f"attach eth0 --hook {hook} --max-services 2 --max-backends 10 --max-slots 16")
    for text in (config("dsr", [11, 12, 13], [80, 81]),
                 config("ipip", [14, 15, 16, 17, 18], [80, 81])):
        files.append(lb.pchlb("resolve -", input=text).stdout)
        lb.pchlb("apply -", input=files[-1])
        outcomes.append(set(bare_wire.flood(FRAMES)))

    def flip():
        os.sched_setaffinity(0, range(os.cpu_count()))
        for text in files * 100:
            lb.pchlb("apply -", input=text)

    seen = set()
    flipping = stack.enter_context(concurrent.futures.ThreadPoolExecutor()).submit(flip)
    while not flipping.done():
        out = bare_wire.flood(FRAMES)
        assert len(out) == 2 * len(PORTS)
        seen.update(out)
    flipping.result()
    assert seen == outcomes[0] | outcomes[1]


def test_fifty_concurrent_commands_lose_no_update(lb):
    lb.pchlb(f"service add {SERVICE} --mode dsr")
    commands = [f"backend add {SERVICE} 10.0.1.{n}" for n in range(1, 41)] + [
        f"service add {V4.service(port)} --mode dsr" for port in range(1, 11)]
    start = threading.Barrier(len(commands))
    with concurrent.futures.ThreadPoolExecutor(len(commands)) as pool:
        list(pool.map(lambda command: (start.wait(), lb.pchlb(command)), commands))
    assert lb.json("status")["usage"] == {"services": 11, "backends": 40, "slots": 40}


@pytest.mark.slow
def test_ten_thousand_cycles_leak_nothing(bare_wire):
    """In a balancer with room for a hundredth of what passes through it."""
    lb = bare_wire.host
    lb.pchlb("attach eth0 --max-services 30 --max-backends 70")
    lb.pchlb("apply -", input=OLD)
    before = observe(bare_wire), lb.json("status")["usage"]
    script = f"""for i in $(seq 5000); do
        $0 backend add {SERVICE} 10.0.0.14; $0 service add 198.18.0.2:$i --mode dsr
        $0 backend del {SERVICE} 10.0.0.14; $0 service del 198.18.0.2:$i
    done"""
    with lb.entered():
        subprocess.run(["sh", "-ec", script, PCHLB], check=True, timeout=600)
    assert (observe(bare_wire), lb.json("status")["usage"]) == before
    lb.pchlb("apply -", input=config("dsr", [11, 12], range(1, 31)))


@pytest.mark.slow
def test_a_full_balancer_can_be_replaced_whole(bare):
    def full(network):
        return json.dumps({"version": 1, "interfaces": ["eth0"], "services": [
            {"address": f"198.{18 + network % 2}.{s >> 8}.{s & 255}:80", "mode": "ipip",
             "check": {"type": "http", "path": "/healthz"},
             "backends": [{"address": f"10.{network}.{s >> 4}.{(s & 15) * 16 + b}", "weight": 2,
                           "shed": 1} for b in range(16)]} for s in range(4096)]})

    for network in (1, 2, 3):
        bare.pchlb("apply -", input=full(network))
    before = bare.pchlb("save").stdout
    assert "limit of 4096" in bare.pchlb(
        "service add 198.18.99.1:80 --mode dsr", check=False).stderr
    unchanged = bare.pchlb("save").stdout == before
    assert unchanged and before.count("{address: 10.3.") == 65536
