# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What a command says and leaves behind when the kernel refuses one of its steps."""
import json
import pathlib
import re
import struct

import pytest

from rig.family import V4, V6
from rig.netns import PCHLB

CALL, MAP_LOOKUP, NO_SUCH_HELPER, SHF_EXECINSTR = 0x85, 1, 9999, 4


def config(port, table, **more):
    return json.dumps({"version": 1, "route-table": table, **more, "services": [
        {"address": family.service(port), "mode": "dsr", "backends": [family.lan(11)]}
        for family in (V4, V6)]})


def observe(host):
    return [host.pchlb("save").stdout] + [
        host.run(f"ip -{version} route show table 100").stdout for version in (4, 6)]


@pytest.fixture
def announcing(lb):
    lb.pchlb("apply -", input=config(80, 100))
    lb.pchlb("announce")
    assert V4.vip in observe(lb)[1] and V6.vip in observe(lb)[2]
    return lb


def test_an_apply_that_cannot_withdraw_changes_nothing(announcing):
    # This looks like one of pchlb's routes, but has a TOS. It comes after the IPv4 VIP.
    stubborn = "blackhole 198.18.5.0/24 tos 0x10 table 100 proto 156"
    announcing.ip(f"route add {stubborn}")
    before = observe(announcing)
    done = announcing.pchlb("apply -", input=config(81, 101), check=False)
    assert done.returncode == 1 and "in table 100" in done.stderr
    assert observe(announcing) == before

    announcing.ip(f"route del {stubborn}")
    announcing.pchlb("apply -", input=config(81, 101))
    saved, *routes = observe(announcing)
    assert "route-table: 101" in saved and ":81" in saved and routes == ["", ""]


def bpf_code(data):
    """Where the executable sections of the embedded BPF objects start and end."""
    for elf in (match.start() for match in re.finditer(rb"(?s)\x7fELF.{14}\xf7\0", data)):
        table, size, count = struct.unpack_from("40xQ10x2H", data, elf)
        for header in range(elf + table, elf + table + size * count, size):
            flags, offset, length = struct.unpack_from("8xQ8x2Q", data, header)
            if flags & SHF_EXECINSTR:
                yield elf + offset, elf + offset + length


@pytest.fixture
def rejected(tmp_path):
    """A copy of the command whose programs call a helper that no kernel has."""
    copy = tmp_path / "pchlb"
    data = bytearray(pathlib.Path(PCHLB).read_bytes())
    for start, end in list(bpf_code(data)):
        data[start:end] = data[start:end].replace(struct.pack("B3xi", CALL, MAP_LOOKUP),
                                                  struct.pack("B3xi", CALL, NO_SUCH_HELPER))
    copy.write_bytes(data)
    copy.chmod(0o755)
    return copy


def test_an_apply_that_fails_later_puts_the_routes_back(announcing, rejected):
    before = observe(announcing)
    done = announcing.run([rejected, "apply", "-"], check=False,
                          input=config(81, 101, interfaces=["eth0", "eth1"]))
    assert done.returncode == 1 and "rejects" in done.stderr
    assert observe(announcing) == before


@pytest.mark.parametrize("command", ["attach eth1 --hook tc", "attach eth1 --hook xdp", "upgrade",
                                     f"agent attach eth1 --vip {V4.vip} --from 10.0.0.1"])
def test_the_verifier_gives_its_reason(lb, rejected, command):
    done = lb.run(f"{rejected} {command}", check=False)
    assert done.returncode == 1 and "this kernel rejects" in done.stderr
    assert f"invalid func unknown#{NO_SUCH_HELPER}" in done.stderr
