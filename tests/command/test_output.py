# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A command that cannot write all of its output never exits with 0."""
import json
import os
import socket
import subprocess

import pytest

from rig.netns import PCHLB, ROOT, eventually

FILE = """\
version: 1
services:
  - {address: 198.18.0.1:80, mode: dsr, backends: [&a 10.0.0.11, {address: 10.0.0.12, weight: 2}]}
"""
INPUTS = {"resolve": FILE, "apply": FILE.replace("2}", "3}"),
          "import": "-A -t 198.18.0.1:80 -s mh\n-a -t 198.18.0.1:80 -r 10.0.0.11:80 -g\n"}


@pytest.fixture
def small(bare):
    bare.pchlb("attach eth0 --max-services 8 --max-backends 32 --max-slots 128 --max-flows 16")
    bare.pchlb("apply -", input=FILE)
    return bare


@pytest.mark.parametrize("command", ["resolve -", "resolve - --json", "import -", "save",
                                     "status --json"])
def test_each_allocation_fails_in_turn(small, command):
    # Not the sanitized build, whose allocator cannot be replaced.
    def run(failing):
        return small.run([ROOT / "build/pchlb", *command.split()], check=False,
                         input=INPUTS.get(command.split()[0], ""), env={
                             "LD_PRELOAD": ROOT / "build/tests/command/fail_allocation.so",
                             "FAIL_ALLOCATION": str(failing)})

    whole, failures = run(0), 0
    count = int(whole.stderr.split("allocations: ")[1])
    assert whole.returncode == 0 and "198.18.0.1" in whole.stdout
    for failing in range(1, count + 1):
        done = run(failing)
        if done.returncode:
            failures += 1
            assert done.returncode == 1 and "memory" in done.stderr, (failing, done)
        else:
            assert done.stdout == whole.stdout, failing
    assert failures > count / 2


def test_output_that_goes_nowhere(small, stack):
    small.pchlb("agent attach eth1 --vip 198.18.0.9 --from 10.0.0.1")
    commands = ["help", "--version", "save --help", "top"] + [
        command + form for form in ("", " --json") for command in (
            "resolve -", "import -", "save", "status", "stats", "flows", "agent status",
            "apply - --dry-run", "which 198.18.0.1:80 203.0.113.7:1")]
    reader, writer = os.pipe()
    os.close(reader)
    stack.callback(os.close, writer)
    for command in commands:
        for way in (">/dev/full", ">&-", f">&{writer}"):
            done = small.run(["bash", "-c", f"trap '' PIPE; exec {PCHLB} {command} {way}"],
                             input=INPUTS.get(command.split()[0], ""), pass_fds=[writer],
                             check=False)
            assert done.returncode == 1 and "cannot write the output" in done.stderr, (command, way)


def test_a_trace_ends_when_it_cannot_write(small):
    with open("/dev/full", "w") as full:
        trace = small.start([PCHLB, "trace"], stdout=full, stderr=subprocess.PIPE, text=True)
    small.stack.callback(trace.kill)
    mac = small.link("eth0")["address"]
    small.ip("route add 198.18.0.1 dev eth1", f"neigh add 198.18.0.1 lladdr {mac} dev eth1")
    with small.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        eventually(lambda: sock.sendto(b"x", ("198.18.0.1", 9)) and trace.poll() is not None)
    assert trace.returncode == 1 and "No space left" in trace.stderr.read()


def test_a_lost_warning_is_a_failure(bare):
    twins = json.dumps({"version": 1, "services": [{
        "address": "198.18.0.1:80", "mode": "nat", "backends": ["10.0.0.11", "10.0.0.11:80"]}]})
    assert [bare.run(["sh", "-c", f"{PCHLB} resolve - {way}"], input=twins, check=False).returncode
            for way in ("2>/dev/full", "2>&-")] == [1, 0]
