# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The command acts only on whole answers from the kernel."""
import json
import os
import signal
import subprocess

import pytest

from rig.dumps import output_despite, status_while_links_go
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


def test_links_that_go_do_not_hide_a_qdisc(bare):
    assert "a124 (tc)" in status_while_links_go(bare)


def test_filters_that_go_do_not_hide_ours(lb):
    def change(verb, more=""):
        lb.run("tc -batch -", input="".join(
            f"filter {verb} dev eth0 ingress prio {n} {more}\n" for n in range(1, 400)))

    change("add", "bpf bytecode '1,6 0 0 0'")
    assert "eth0 (tc)" in output_despite(lb, "status", "RTM_GETTFILTER", lambda: change("del"))


@pytest.mark.daily(1)
def test_rules_that_go_do_not_hide_a_later_one(lb, family):
    def change(verb):
        lb.run(f"ip -{family.version} -batch -", input="".join(
            f"rule {verb} prio {n} from {family.far(1)} table 7\n" for n in range(1, 800)))

    lb.add_service(family.service(), "--mode ipip", [family.lan(11)])
    change("add")
    lb.run(f"ip -{family.version} rule add prio 900 fwmark 1 table 7")
    assert "firewall mark" in output_despite(lb, "doctor", "RTM_GETRULE", lambda: change("del"))
