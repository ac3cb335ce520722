# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""No name can steer the terminal of someone who reads the output or the log."""
import json
import socket
import subprocess

import pytest

from rig.daemon import Daemon
from rig.family import V4
from rig.netns import PCHLB, Host, eventually

# Escape, DEL, and the one-character form of "Escape [".
NAME = "e\x1b[7m\x7f\u009b'"
MAC = "02:00:00:00:00:02"


def is_text(output):
    return all(line.isprintable() for line in output.split("\n"))


def test_an_interface_in_each_command(stack):
    def said(*words, **options):
        done = host.pchlb(list(words), check=False, **options)
        output = done.stdout + done.stderr
        assert "[7m" in output and is_text(output), (words, output)
        return done.stdout

    host = Host(stack)
    host.run(["ip", "link", "add", NAME, "address", MAC, "type", "veth", "peer", "name", "far"])
    host.ip("link set far up", "addr add 10.0.0.1/24 dev far")
    file = json.dumps({"version": 1, "interfaces": [{"name": NAME, "hook": "tc"}], "services": [
        {"address": V4.service(80, "udp"), "mode": "dsr", "backends": []}]})
    said("apply", "-", input=file)
    assert json.loads(said("status", "--json"))["interfaces"][0]["name"] == NAME
    for form in ([], ["--json"]):
        assert "no change" in host.pchlb("apply -", input=said("save", *form)).stdout

    # The remedy still names the interface, when it is pasted into a shell.
    [fix] = [line for line in said("doctor").splitlines() if "fix: ip link set" in line]
    host.run(["bash", "-c", fix.split("fix: ")[1]])
    host.ip(f"route add {V4.vip} dev far", f"neigh add {V4.vip} lladdr {MAC} dev far")
    trace = host.start([PCHLB, "trace", "--count", "1"], stdout=subprocess.PIPE,
                       stderr=subprocess.PIPE, text=True)
    assert "tracing" in trace.stderr.readline()
    client = host.socket(V4.af, socket.SOCK_DGRAM)
    eventually(lambda: client.sendto(b"", (V4.vip, 80)) or trace.poll() is not None)
    line = trace.stdout.read()
    assert "[7m" in line and is_text(line)

    host.pchlb(["agent", "attach", NAME, "--vip", V4.vip, "--from", "10.0.0.0/24"])
    said("agent", "status")


def test_an_interface_in_the_log(lb, tmp_path):
    shown = {"a\x1b[2J\a": r"a\x1b[2J\x07", "b\u009b\u202e": r"b\xc2\x9b\xe2\x80\xae",
             "réseau-网络": "réseau-网络"}
    daemon = Daemon(lb, tmp_path, {"services": [], "interfaces": [
        {"name": name, "hook": "tc"} for name in ("eth0", *shown)]})
    for name in shown:
        lb.run(["ip", "link", "add", name, "type", "bridge"])
    eventually(lambda: all(f"attached to {text} at" in daemon.log() for text in shown.values()))
    assert is_text(daemon.log())


@pytest.mark.daily(1)
@pytest.mark.parametrize("raw", [b"\x1b\x7f", b"\x9b\xc0\x9b\xff",
                                 b"\xe0\x82\x9b\xed\xa1\x80\xe2\x80"])
def test_an_interface_in_a_warning_and_in_a_failure(lb, raw):
    """The kernel allows names that are not UTF-8."""
    name, shown = raw.decode(errors="surrogateescape"), "".join(f"\\x{byte:02x}" for byte in raw)
    lb.run(["ip", "link", "add", name, "up", "type", "bridge"])
    failure = lb.pchlb(["attach", name, "--hook", "xdp"], check=False).stderr
    assert shown in failure and is_text(failure)
    lb.run(["ip", "route", "add", "172.16.0.0/24", "dev", name])
    lb.pchlb(f"service add {V4.service()} --mode nat")
    warning = lb.pchlb(f"backend add {V4.service()} 172.16.0.9").stderr
    assert f"reply on {shown}," in warning and is_text(warning)
