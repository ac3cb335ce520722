# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The lock and the daemon's claim keep out other pchlb processes, and no other user can."""
import signal
import subprocess

import pytest

from rig.daemon import Daemon
from rig.family import V4
from rig.lock import HASH, SYS_BPF, ZERO_SEED, Ticket, ticket_name
from rig.netns import PCHLB, Host

CONFIG = {"interfaces": ["eth0"], "services": [
    {"address": V4.service(), "mode": "dsr", "backends": [V4.lan(11), V4.lan(12)]}]}
DOWN = f"backend down {V4.service()} {V4.lan(11)}"
NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups".split()
WITH_BPF = [*NOBODY, "--inh-caps", "+bpf", "--ambient-caps", "+bpf"]
# Takes whatever tickets the kernel allows.
SQUATTER = f"""
import ctypes, struct, sys
print(sum(ctypes.CDLL(None).syscall(
    {SYS_BPF}, 0, struct.pack("7I16s", {HASH}, 1, 1, 1, flags, 0, 0, ticket.encode()), 44) >= 0
    for ticket in sys.argv[1:] for flags in (0, {ZERO_SEED})), flush=True)
sys.stdin.read()
"""


def start_waiting(host, command):
    process = host.start(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    assert b"waiting for the lock" in process.stderr.readline()
    return process


@pytest.mark.parametrize("user", [NOBODY, WITH_BPF], ids=["nobody", "CAP_BPF"])
def test_another_user_blocks_nothing(bare, tmp_path, user):
    process = bare.start(
        [*user, "/usr/bin/python3", "-c", SQUATTER, *(ticket_name(bare, kind) for kind in "wd")],
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd="/")
    assert int(process.stdout.readline()) == 2 or user is NOBODY
    daemon = Daemon(bare, tmp_path, CONFIG)
    bare.pchlb(DOWN)
    assert daemon.backends()[V4.lan(11)]["state"] == "down"
    daemon.stop()
    bare.pchlb("detach")
    bare.pchlb(f"agent attach eth0 --vip {V4.vip} --from 10.0.0.0/24")
    bare.pchlb("agent detach")
    assert process.poll() is None


def test_readers_share_and_a_writer_waits_its_turn(stack, lb):
    lb.add_service(V4.service(), "--mode dsr", [V4.lan(11)])
    Ticket(Host(stack), "w")
    reader = Ticket(lb, "r")
    lb.pchlb("status")
    writer = start_waiting(lb, f"unshare --mount --pid --fork --kill-child --mount-proc {PCHLB} "
                               + DOWN)
    killed = start_waiting(lb, f"{PCHLB} agent detach")
    later = lb.start(f"{PCHLB} status --json", stdout=subprocess.PIPE)
    killed.kill()
    reader.close()
    assert writer.wait(10) == 0 and b'"down"' in later.stdout.read()
    # The command closes its output before it exits, and a kill would upset the check for leaks.
    assert later.wait(10) == 0


def test_no_change_is_lost_among_many_at_once(lb):
    lb.add_service(V4.service(), "--mode dsr", [])
    processes = [lb.start(f"{PCHLB} {command}", stdout=subprocess.DEVNULL) for n in range(11, 31)
                 for command in (f"backend add {V4.service()} {V4.lan(n)}", "status")]
    assert [process.wait(60) for process in processes] == [0] * 40
    assert len(lb.json("status")["services"][0]["backends"]) == 20


def test_the_claim_holds_across_mounts_and_dies_with_the_daemon(bare, tmp_path):
    daemon = Daemon(bare, tmp_path, CONFIG)
    second = bare.run(f"unshare --mount --pid --fork --mount-proc {PCHLB} run {daemon.path}",
                      check=False)
    assert second.returncode == 1 and "another 'pchlb run'" in second.stderr
    daemon.stop(signal.SIGKILL)
    daemon.start()


def test_a_stopped_reader_holds_no_writer_up(lb):
    lb.add_service(V4.service(), "--mode dsr", [V4.lan(11)])
    writer = Ticket(lb, "w")
    reader = start_waiting(lb, f"{PCHLB} status")
    reader.send_signal(signal.SIGSTOP)
    writer.close()
    lb.pchlb(DOWN)
    assert "waiting" not in lb.pchlb(f"backend up {V4.service()} {V4.lan(11)}").stderr
    reader.send_signal(signal.SIGCONT)
    assert reader.wait(10) == 1 and b"run it again" in reader.stderr.read()
