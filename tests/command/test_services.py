# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Editing services, and what the command says about them."""
import re

import pytest

from rig.netns import PCHLB

SERVICE = "198.18.0.1:80/tcp"


@pytest.fixture
def pool(lb):
    lb.add_service(SERVICE, "--mode dsr", [f"10.0.0.{n}" for n in (11, 12, 13, 14)])
    return lb


def addresses(count):
    return [f"10.{1 + (n >> 16)}.{n >> 8 & 255}.{n & 255}" for n in range(count)]


def test_status(pool):
    pool.pchlb(f"backend del {SERVICE} 10.0.0.12")
    pool.pchlb(f"backend down {SERVICE} 10.0.0.13")
    pool.pchlb(f"backend set {SERVICE} 10.0.0.14 --weight 3")
    pool.pchlb(f"backend set {SERVICE} 10.0.0.11 --weight 0")
    [service] = pool.json(SERVICE)["services"]
    assert (service["slots"], service["holes"], service["pool"]) == (5, 1, "ordinary")
    assert [(b["address"], b["state"], b["weight"], b["expected_share"], b["measured_share"])
            for b in service["backends"]] == [
        ("10.0.0.11", "up", 0, 0, None), ("10.0.0.13", "down", 1, 0, None),
        ("10.0.0.14", "up", 3, 1, None)]
    assert [b["available"] for b in service["backends"]] == [False, False, True]
    text = pool.pchlb("").stdout
    assert "5 slots (1 hole)" in text
    assert re.search(r"10\.0\.0\.14 +up +3 +0% +100\.0% +- +0 +0\n", text)


@pytest.mark.parametrize("command, line, share", [
    (f"backend add {SERVICE} 10.0.0.15", "+ backend 10.0.0.15", 0.2),
    (f"backend down {SERVICE} 10.0.0.11", "~ backend 10.0.0.11: state up -> down", 0.25),
    (f"backend set {SERVICE} 10.0.0.11 --shed 20", "shed 0 -> 20", 0.05),
    (f"backend del {SERVICE} 10.0.0.11 10.0.0.14", "- backend 10.0.0.14", 0.5),
    (f"service set {SERVICE} --seed 5", "seed 0 -> 5", 0.75),
    (f"service del {SERVICE}", f"- service {SERVICE}", 1),
])
def test_dry_run_predicts_and_changes_nothing(pool, command, line, share):
    before = pool.json("status")
    assert line in pool.pchlb(f"{command} --dry-run").stdout
    [change] = pool.json(f"{command} --dry-run")["services"]
    assert change["moved_share"] == pytest.approx(share, abs=0.004)
    assert pool.json("status") == before
    assert pool.json(command)["services"] == [change]
    assert pool.json("status") != before


def test_compact_says_what_moves(pool):
    clients = [f"203.0.113.7:{port}" for port in range(1, 20001)]
    pool.pchlb(f"backend del {SERVICE} 10.0.0.11")
    before = pool.which(SERVICE, clients)
    [change] = pool.json(f"service compact {SERVICE}")["services"]
    moved = sum(a != b for a, b in zip(before, pool.which(SERVICE, clients))) / len(clients)
    assert change["slots"] == {"from": 4, "to": 3}
    assert change["moved_share"] == pytest.approx(moved, abs=0.015)
    assert pool.pchlb(f"service compact {SERVICE}").stdout == "no change\n"


BAD = [
    (2, "service add 198.18.0.300:80 --mode dsr", "'198.18.0.300'"),
    (2, "service add 198.18.0.1 --mode dsr", "no port"),
    (2, "service add 2001:db8::1:443 --mode dsr", "[2001:db8::1]:443"),
    (2, "service add 198.18.0.1:0 --mode dsr", "'0'"),
    (2, "service add 198.18.0.1:65536 --mode dsr", "'65536'"),
    (2, "service add 198.18.0.1:90-81 --mode dsr", "81-90"),
    (2, "service add 198.18.0.1:81/sctp --mode dsr", "tcp or udp"),
    (2, "service add 224.0.0.1:81 --mode dsr", "unicast"),
    (2, "service add 198.18.0.1:81", "--mode"),
    (2, "service add 198.18.0.1:81 --mode gre", "'gre'"),
    (2, "service add 198.18.0.1:81 --mode", "needs a value"),
    (2, "service add 198.18.0.1:81 --mod dsr", "'--mod'"),
    (2, "service add 198.18.0.1:81 --mode dsr --mode ipip", "twice"),
    (2, "service add 198.18.0.1:81 --mode ipip --tunnel-source 10.0.0.1/24", "10.0.0.0/24"),
    (1, f"service add {SERVICE} --mode dsr", "exists already"),
    (1, "service add 198.18.0.1:8050-8200 --mode dsr", "share some ports"),
    (1, "service del 198.18.0.1:81", "no service 198.18.0.1:81/tcp"),
    (1, "backend add 198.18.0.1:80/udp 10.0.0.20", "no service"),
    (1, f"backend add {SERVICE} 10.0.0.20 10.0.0.11", "10.0.0.11 already"),
    (1, f"backend add {SERVICE} 10.0.0.20 ::ffff:10.0.0.20", "twice"),
    (1, f"backend add {SERVICE} 10.0.0.20 fd00::20", "mode dsr cannot reach"),
    (1, f"backend add {SERVICE} 10.0.0.20:8080", "cannot change ports"),
    (1, f"backend add {SERVICE} 198.18.0.1", "the VIP itself"),
    (1, f"backend add {SERVICE} 10.0.0.20 web1.invalid", "web1.invalid"),
    (2, f"backend add {SERVICE} 10.0.0.20 10.0.0", "'10.0.0'"),
    (2, f"backend add {SERVICE} 10.0.0.20 --weight -1", "'-1'"),
    (2, f"backend add {SERVICE} \x1b[2J", r"'\x1b[2J'"),
    (2, f"backend set {SERVICE} 10.0.0.11 --shed 101", "0 to 100"),
    (2, f"backend set {SERVICE} 10.0.0.11", "nothing to set"),
    (1, f"backend down {SERVICE} 10.0.0.11 10.0.0.20", "no backend 10.0.0.20"),
    (2, f"backend down {SERVICE}", "too few"),
    (2, f"backend dow {SERVICE} 10.0.0.11", "'dow'"),
    (2, f"which {SERVICE} 203.0.113.7", "no port"),
    (2, f"which {SERVICE} [2001:db8::7]:1", "IPv4"),
    (2, "which 198.18.0.1:8000-8100 203.0.113.7:1", "198.18.0.1:8100/tcp"),
    (1, "attach eth1 eth9", "'eth9'"),
    (1, "attach lo", "not an Ethernet"),
    (1, "attach eth1 --max-services 5000", "pchlb upgrade --max-services 5000"),
    (1, "upgrade --max-backends 3", "limit of 3"),
    (1, f"service set {SERVICE} --flows second-chance", "use mode gue"),
    (2, f"backend drain {SERVICE} 10.0.0.11 --timeout 5s", "needs --wait"),
    (1, "detach eth0 eth1", "not attached to eth1"),
    (2, "agent attach eth0 --vip 198.18.0.1", "--from"),
    (2, "frobnicate", "'frobnicate'"),
]


def test_bad_input_gets_one_message_and_changes_nothing(pool):
    pool.pchlb("service add 198.18.0.1:8000-8100 --mode dsr")
    before = pool.json("status")
    for status, command, words in BAD:
        done = pool.pchlb(command, check=False)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1), command
        assert words in done.stderr, command
        assert pool.json("status") == before, command


@pytest.mark.parametrize("lacking, command", [
    ("-all", "status"), ("-all", "agent status"), ("-all", "attach eth1"),
    ("-sys_admin", f"backend down {SERVICE} 10.0.0.11"),
    ("-net_admin", "attach eth1"), ("-net_admin", "detach")])
def test_a_missing_privilege(pool, command, lacking):
    before = pool.json("status")
    done = pool.run(f"setpriv --bounding-set {lacking} {PCHLB} {command}", check=False)
    assert done.returncode == 1 and "as root" in done.stderr and done.stderr.count("\n") == 1
    assert pool.json("status") == before


def test_no_balancer(bare):
    done = bare.pchlb(f"service add {SERVICE} --mode dsr", check=False)
    assert done.returncode == 1 and "pchlb attach" in done.stderr


def test_every_command_has_help_with_examples(bare):
    commands = re.findall(r"^  ([a-z]+(?: [a-z]+)?)  +[A-Z]", bare.pchlb("help").stdout, re.M)
    assert len(commands) >= 18
    for command in commands:
        text = bare.pchlb(f"{command} --help").stdout
        assert text == bare.pchlb(f"help {command}").stdout
        assert f"pchlb {command}" in text.split("Examples:")[1]


def test_the_default_capacity_in_one_service(lb):
    lb.add_service(SERVICE, "--mode ipip", addresses(65536))
    assert lb.json("status")["usage"] == {"services": 1, "backends": 65536, "slots": 65536}
    refused = lb.pchlb(f"backend add {SERVICE} 10.0.0.11", check=False)
    assert "limit of 65536" in refused.stderr and "--max-backends" in refused.stderr


def test_each_limit_names_its_option(bare):
    bare.pchlb("attach eth0 --max-services 1 --max-backends 2 --max-slots 3")
    bare.add_service(SERVICE, "--mode dsr", ["10.0.0.11", "10.0.0.12"])
    before = bare.json("status")
    for command, words in (
            ("service add 198.18.0.2:80 --mode dsr", "upgrade --max-services 2'"),
            (f"backend add {SERVICE} 10.0.0.13", "upgrade --max-backends 3'"),
            (f"backend set {SERVICE} 10.0.0.11 --weight 3", "upgrade --max-slots 4'")):
        for flag in ("", "--dry-run"):
            assert words in bare.pchlb(f"{command} {flag}", check=False).stderr
    assert bare.json("status") == before
