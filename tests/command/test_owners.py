# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What a file may do to the services of another owner."""
import json

import pytest

from rig.daemon import Daemon
from rig.maps import maps_of, memory_of
from rig.netns import eventually

FOREIGN, OURS = "198.18.0.1:80-89/tcp", "198.18.0.2:80/tcp"
SEED_TAG, OWNER_TAG = 5, 17


def config(*addresses, **more):
    return {"version": 1, "services": [{"address": address, "mode": "dsr", "backends": []}
                                       for address in addresses]} | more


def addresses(host):
    return [service["address"] for service in host.json("save")["services"]]


@pytest.fixture
def shared(lb):
    """No command sets an owner, so this stores a seed that spells one, and changes its tag."""
    lb.pchlb(f"service add {FOREIGN} --mode dsr --seed {int.from_bytes(b'fleet', 'little')}")
    with memory_of(maps_of(lb)["pchlb_arena"]) as arena:
        arena[arena.find(bytes([SEED_TAG, 5]) + b"fleet", 0)] = OWNER_TAG
    return lb


def test_a_file_removes_what_a_command_added_and_leaves_other_owners(shared, tmp_path):
    shared.pchlb(f"backend add {FOREIGN} 10.0.0.11")
    daemon = Daemon(shared, tmp_path, config())
    shared.pchlb(f"service add {OURS} --mode dsr")
    daemon.reload()
    eventually(lambda: addresses(shared) == [FOREIGN])
    shared.pchlb(f"service add {OURS} --mode dsr")
    assert "1 removed" in shared.pchlb("apply -", input=json.dumps(config())).stdout
    assert addresses(shared) == [FOREIGN]


def test_a_file_that_wants_the_ports_of_another_owner_changes_nothing(shared):
    shared.ip("link add spare0 up type veth peer name spare1")
    before = shared.json("save")
    for address, words in ((FOREIGN, "belongs to the source 'fleet'"),
                           ("198.18.0.1:85-95", "share some ports")):
        text = json.dumps(config(address, OURS, interfaces=["eth0", "spare0"]))
        done = shared.pchlb("apply -", input=text, check=False)
        assert done.returncode == 1 and words in done.stderr
        assert shared.json("save") == before


def test_the_owner_is_not_in_files_flags_or_the_fingerprint(shared):
    saved, fingerprint = shared.pchlb("save").stdout, shared.json("status")["fingerprint"]
    shared.pchlb(f"service del {FOREIGN}")
    assert shared.pchlb(f"service add {FOREIGN} --mode dsr --owner x", check=False).returncode == 2
    shared.pchlb(f"service add {FOREIGN} --mode dsr")
    assert shared.pchlb("save").stdout == saved
    assert shared.json("status")["fingerprint"] == fingerprint
