# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""agent apply. tests/release/under-systemd boots a machine with its unit."""
import subprocess

from rig.netns import PATIENCE, PCHLB

FILE = """\
version: 1
interfaces: [eth0, eth1]
vips: [198.18.0.1, "2001:db8::1"]
from: 10.0.0.0/29
gue-port: 5555
prepare: true
"""


def programs(host):
    return [host.run(f"tc filter show dev eth0 {way}").stdout for way in ("ingress", "egress")]


def test_applying_twice_changes_nothing_and_repairs_what_is_gone(bare):
    bare.pchlb("agent apply - --dry-run", input=FILE)
    assert programs(bare) == ["", ""]
    bare.pchlb("agent apply -", input=FILE)
    status, first = bare.json("agent status"), programs(bare)
    assert sorted(each["name"] for each in status["interfaces"]) == ["eth0", "eth1"]
    assert (status["vips"], status["from"], status["gue_port"]) == (
        ["198.18.0.1", "2001:db8::1"], ["10.0.0.0/29"], 5555)
    assert bare.pchlb("agent apply -", input=FILE).stdout == "no change\n"
    assert programs(bare) == first

    bare.ip("addr del 198.18.0.1/32 dev lo")
    bare.pchlb("agent apply -", input=FILE)
    assert "198.18.0.1" in bare.run("ip addr show lo").stdout
    done = bare.pchlb("agent apply -", input=FILE.replace("198.18.0.1, ", "").replace(", eth1", ""))
    assert "eth1 is not in the file" in done.stderr
    assert "198.18.0.1" not in bare.run("ip addr show lo").stdout


def test_a_bad_file_changes_nothing(bare):
    for old, new, words in (
            ("vips", "vip", "stdin:3: the key 'vip' is unknown here; did you mean 'vips'?"),
            ("0/29", "1/29", "stdin:4: from: '10.0.0.1/29' has host bits set"),
            ("eth1", "eth9", "'eth9'"), ("[eth0, eth1]", "[]", "names no interface"),
            (FILE[FILE.index("from"):], "", "needs 'from'"), (FILE, "", "empty")):
        done = bare.pchlb("agent apply -", input=FILE.replace(old, new), check=False)
        assert done.returncode == 1 and words in done.stderr, new
    assert programs(bare) == ["", ""] and "198.18" not in bare.run("ip addr show lo").stdout


def test_it_waits_for_an_interface(bare, tmp_path):
    (tmp_path / "file").write_text(FILE.replace("eth0, eth1", "late"))
    waiting = bare.start([PCHLB, "agent", "apply", tmp_path / "file", "--wait", "5m"],
                         stdout=subprocess.DEVNULL)
    bare.stack.callback(waiting.kill)
    assert bare.pchlb(f"agent apply {tmp_path}/file --wait 300ms", check=False).returncode == 1
    bare.ip("link add late type veth peer name other")
    assert waiting.wait(PATIENCE) == 0
    assert bare.json("agent status")["interfaces"] == [{"name": "late", "hook": "tc"}]
