# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The command acts only on whole answers from the kernel."""
import json
import os
import signal
import subprocess

from rig.netns import PCHLB, eventually


def test_an_interrupted_dump_is_asked_for_again(lb, tmp_path):
    """The command is stopped after the first part of the list of links, which has eth0 in it."""
    lb.ip(*(f"link add a{n} type veth peer name b{n}" for n in range(60)))
    log = tmp_path / "log"
    status = lb.start(["strace", "-fo", log, "-e", "recvmsg", "-e",
                       "inject=recvmsg:signal=STOP:when=1", PCHLB, "status", "--json"],
                      stdout=subprocess.PIPE, env=os.environ | {"LSAN_OPTIONS": "detect_leaks=0"})
    eventually(lambda: log.exists() and "stopped by SIGSTOP" in log.read_text())
    try:
        lb.ip("link set eth0 down", "link set eth0 name wan", "link del a0")
    finally:
        os.kill(int(log.read_text().split()[0]), signal.SIGCONT)
    assert json.loads(status.communicate()[0])["interfaces"] == [{"name": "wan", "hook": "tc"}]
