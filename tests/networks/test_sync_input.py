# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""One daemon, with the test in the place of its peer."""
import contextlib
import pathlib
import re
import socket
import subprocess
import time

import pytest

from rig import records
from rig.family import FAMILIES, V4, V6
from rig.lab import Lab
from rig.netns import PATIENCE, eventually
from rig.pair import KEY, PORT, Node, key_file

PEERS = [V4.lan(2), V4.lan(3)]
SERVICES = [{"address": family.service(), "mode": "dsr", "backends": [family.lan(11),
                                                                      family.lan(12)]}
            for family in FAMILIES]


@pytest.fixture
def lab(stack, tmp_path):
    lab = Lab(stack, backends=1)
    lab.other = lab.plug(3)
    lab.node = Node(lab.lb, tmp_path, PEERS, SERVICES, **{"max-flows": 64})
    eventually(lambda: lab.node.total("peers"))
    return lab


def call(host, data, key=KEY):
    client = host.start(
        f"openssl s_client -quiet -connect {PEERS[0]}:{PORT} -psk_identity pchlb "
        f"-psk {key.encode().hex()}", stdin=subprocess.PIPE, stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL, bufsize=0)
    with contextlib.suppress(BrokenPipeError):
        client.stdin.write(data)
    return client


def flows(lab):
    return {flow["client"]: flow["backend"] for flow in lab.lb.flows()}


def resident_kib(node):
    status = pathlib.Path(f"/proc/{node.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1])


def test_only_a_peer_with_the_key_is_heard(lab, tmp_path):
    data = records.hello() + records.flow(V4, 1000, 11)
    call(lab.other, data, key="f" * 64).wait(PATIENCE)
    call(lab.backends[11], data).wait(PATIENCE)
    plain = lab.other.socket(socket.AF_INET, socket.SOCK_STREAM)
    plain.connect((PEERS[0], PORT))
    plain.sendall(data)
    eventually(lambda: lab.node.values("refused_total") == [1, 2, 0])
    assert flows(lab) == {}

    # Nor does the daemon talk to a server that has a certificate in place of the key.
    lab.other.run("openssl req -x509 -newkey ed25519 -nodes -subj /CN=peer -keyout k -out c",
                  cwd=tmp_path)
    with open(tmp_path / "heard", "wb") as heard:
        server = lab.other.start(f"openssl s_server -quiet -accept {PORT} -key k -cert c",
                                 cwd=tmp_path, stdin=subprocess.PIPE, stdout=heard,
                                 stderr=subprocess.DEVNULL)
    eventually(lambda: "certificate verify failed" in lab.node.log())
    server.kill()
    server.wait()
    assert (tmp_path / "heard").read_bytes() == b""

    # Callers that never finish their handshake leave room for the real peer.
    for _ in range(100):
        idle = lab.other.socket(socket.AF_INET, socket.SOCK_STREAM)
        idle.connect((PEERS[0], PORT))
        idle.send(b"\x16")
    key = key_file(tmp_path, f"\ufeff{KEY}\r\n", "saved by an editor")
    peer = Node(lab.other, tmp_path, PEERS, SERVICES, key=key, **{"max-flows": 64})
    eventually(lambda: lab.node.total("complete") and peer.total("complete"))
    assert lab.node.host.run(f"ss -Htn state established sport {PORT}").stdout.count("\n") < 20


def test_what_a_peer_sends(lab):
    node, hello = lab.node, records.hello()
    bad = [records.flow(V4, 1, 11), records.hello(version=2), hello + b"\x04\xff\xff",
           hello + records.record(4, b"short"), hello + records.flow(V4, 1, 11, state=9),
           hello + records.flow(V4, 1, 11, left=1 << 62), hello + records.history(V4, [1 << 30]),
           hello + records.history(V4, [1] * 5),
           hello + records.history(V4, [2]) + records.run(0, 1, 2, V4.lan(11))]
    for data in bad:
        call(lab.other, data).wait(PATIENCE)
    assert node.total("refused_total", "input") == len(bad) and flows(lab) == {}
    assert "version 2 of the protocol" in node.log()

    # A later release may add kinds, tables and fields.
    client = call(lab.other, hello + records.record(200, b"later")
                  + records.flow(V4, 1, 11, table=200) + records.flow(V4, 2, 11, more=b"later")
                  + records.flow(V6, 3, 12, left=30 * 86400_000)
                  # An old copy in a snapshot does not replace a flow, but news does.
                  + records.flow(V4, 2, 12, news=False) + records.flow(V4, 4, 11)
                  + records.flow(V4, 4, 12) + records.flow(V4, 5, 99) + records.END_OF_PASS)
    eventually(lambda: node.total("complete"))
    assert flows(lab) == {V4.join(V4.client(), 2): V4.lan(11), V6.join(V6.client(), 3): V6.lan(12),
                          V4.join(V4.client(), 4): V4.lan(12)}
    assert node.total("lost_total", "not-configured") == 1

    before, batch = resident_kib(node), b"".join(records.flow(V4, n, 11) for n in range(10, 10010))
    for _ in range(50):
        client.stdin.write(batch)
    eventually(lambda: node.total("lost_total") + node.total("received_total") == 500_006)
    assert node.total("lost_total", "no-room") > 490_000 and "no room" in node.log()
    assert resident_kib(node) - before < 4096
    assert sorted(each["severity"] for each in lab.lb.json("doctor", check=False)["findings"]
                  if each["id"] == "sync-lost") == ["advice", "problem"]


def test_a_node_is_not_ready_in_the_middle_of_its_first_snapshot(lab):
    client, sent = call(lab.other, records.hello()), iter(range(1000, 60000))
    until = time.monotonic() + 16

    def has_waited_past_its_time():
        client.stdin.write(records.flow(V4, next(sent), 11))
        is_over = time.monotonic() > until
        assert "waits for its peers" in lab.lb.pchlb("ready", check=False).stderr
        return is_over

    eventually(has_waited_past_its_time, 60)
    client.stdin.write(records.END_OF_PASS)
    eventually(lambda: not lab.lb.pchlb("ready", check=False).returncode)


def test_a_peers_hold_watches_every_slot(lab):
    def tracked():
        return lab.lb.json("status")["services"][0]["tracked_share"]

    lab.node.serve([])
    lab.node.serve([SERVICES[0] | {"flows": "on-change"}])
    assert tracked() == 0
    call(lab.other, records.hello() + records.history(V4, [], hold=60_000))
    eventually(lambda: tracked() == 1)


def test_a_bad_key_file_changes_nothing(lab, tmp_path):
    for path, complaint in ((key_file(tmp_path, "short", "short"), "from 32 to 256 bytes"),
                            (str(tmp_path / "absent"), "No such file"),
                            (str(tmp_path), "Is a directory")):
        lab.node.config["sync"]["key-file"] = path
        lab.node.serve([])
        assert re.search(f"keeping the old configuration: .*{complaint}", lab.node.log())
    assert len(lab.lb.json("status")["services"]) == 2
