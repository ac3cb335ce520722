# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The lock and the daemon's claim keep out other pchlb processes, and no other user can."""
import signal
import subprocess

import pytest

from rig.daemon import Daemon
from rig.family import V4
from rig.lock import HASH, SYS_BPF, ZERO_SEED, Ticket, ticket_name
from rig.netns import PCHLB, Host
from rig.releases import Release

CONFIG = {"interfaces": ["eth0"], "services": [
    {"address": V4.service(), "mode": "dsr", "backends": [V4.lan(11), V4.lan(12)]}]}
DOWN = f"backend down {V4.service()} {V4.lan(11)}"
NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups".split()
# Takes the socket name of release 0.1, its lock if asked, and whatever tickets the kernel allows.
SQUATTER = f"""
import ctypes, fcntl, os, socket, struct, sys
name = socket.socket(socket.AF_UNIX)
name.bind(b"\\0pchlb-run".ljust(108, b"\\0"))
if sys.argv[1] == "flock":
    fcntl.flock(os.open("/proc/self/ns/net", os.O_RDONLY), fcntl.LOCK_EX)
print(sum(ctypes.CDLL(None).syscall(
    {SYS_BPF}, 0, struct.pack("7I16s", {HASH}, 1, 1, 1, flags, 0, 0, ticket.encode()), 44) >= 0
    for ticket in sys.argv[2:] for flags in (0, {ZERO_SEED})), flush=True)
sys.stdin.read()
"""


def with_capabilities(names):
    return [*NOBODY, "--inh-caps", names, "--ambient-caps", names]


def squat(host, user, flock, tickets=""):
    process = host.start(
        [*user, "/usr/bin/python3", "-c", SQUATTER, "flock" if flock else "name",
         *(ticket_name(host, kind) for kind in tickets)],
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd="/")
    return process, int(process.stdout.readline())


def start_waiting(host, command):
    process = host.start(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    assert b"waiting for the lock" in process.stderr.readline()
    return process


@pytest.mark.parametrize("user", [NOBODY, with_capabilities("+bpf")], ids=["nobody", "CAP_BPF"])
def test_another_user_blocks_nothing(bare, tmp_path, user):
    process, maps = squat(bare, user, flock=True, tickets="wd")
    assert maps == 2 or user is NOBODY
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


def test_release_0_1_is_respected_but_not_impersonated(bare):
    Release(bare, "0.1").pchlb("attach eth0")
    # As under systemd, where the daemon is not root.
    process, _ = squat(bare, with_capabilities("+sys_admin,+net_admin"), flock=False)
    assert "restart the daemon" in bare.pchlb("upgrade", check=False).stderr
    process.communicate()

    # A user namespace gives all capabilities, and they must not count.
    process, _ = squat(bare, [*NOBODY, "unshare", "--user", "--map-root-user"], flock=True)
    reader = start_waiting(bare, f"{PCHLB} status")
    process.communicate()
    assert reader.wait(10) == 0
    squat(bare, [*NOBODY, "unshare", "--user", "--map-root-user"], flock=False)
    bare.pchlb("upgrade")
    assert "layout 2" in Release(bare, "0.1").pchlb("status", check=False).stderr
