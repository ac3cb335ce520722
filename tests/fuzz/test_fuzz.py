# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Runs libFuzzer on the parsers. PCHLB_EFFORT=100 makes that a hundred times as long."""
import json
import re
import subprocess

import pytest

from rig.netns import EFFORT, ROOT

CONFIGS = [(ROOT / path).read_text() for path in (
    "docs/examples/pchlb.yaml", "tests/release/0.1/saved.yaml")] + [
    "version: 1\nx-a: &a {mode: dsr, backends: [10.0.0.1]}\n"
    "services: [{<<: *a, address: '198.18.0.1:1-9'}, {<<: [*a], address: 198.18.0.1:any}]\n"]
RULES = """\
-A -t 198.18.0.1:80 -s mh -b mh-port -p 300 -M 255.255.255.0
-a -t 198.18.0.1:80 -r 10.0.0.11:80 -i --tun-type gue --tun-port 6081 --tun-nocsum -w 70000
-A -u [2001:db8::1]:0 -s sh --ops
-a -u [2001:db8::1]:0 -r [fd00::11]:0 -g -w 0 -x 5
ipvsadm --add-service --tcp-service 198.18.0.2:443 --scheduler=rr # text
-a -t 198.18.0.2:443 -r 10.0.0.12:8443 -m
-A -f 7
"""
CONTAINERS = json.dumps([{"State": "running", "NetworkSettings": {"Networks": {
    name: {"IPAddress": f"10.88.0.{n}", "GlobalIPv6Address": f"fd88::{n}"}}}}
    for n, name in ((3, "other"), (2, "podman"), (2, "other"))])
# The runs, and the inputs to start from.
TARGETS = {
    "address": (100_000, ["198.18.0.1:8000-8100/tcp", "[2001:db8::1]:any/udp", "10.0.0.0/29",
                          "::ffff:10.0.0.1/128", "[::]:0x50", "1.5 h"]),
    "config": (8_000, CONFIGS + [CONFIGS[0].encode("utf-16")]),
    "import": (15_000, [RULES]),
    "containers": (30_000, [CONTAINERS]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_fuzz(name, tmp_path, record_property):
    runs, seeds = TARGETS[name]
    (tmp_path / "corpus").mkdir()
    for n, seed in enumerate(seeds):
        (tmp_path / f"corpus/{n}").write_bytes(seed if isinstance(seed, bytes) else seed.encode())
    words = set(re.findall(r"[\w-]{2,20}", " ".join(map(str, seeds))))
    (tmp_path / "words").write_text("".join(f'"{word}"\n' for word in sorted(words)))
    done = subprocess.run(
        [ROOT / f"build/fuzz/tests/fuzz/fuzz_{name}", "-seed=1", f"-runs={runs * EFFORT}",
         "-dict=words", "-timeout=60", "-close_fd_mask=2", "corpus"],
        cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr[-5000:]
    record_property(f"fuzzing {name}", re.search(r"#\d+\s+DONE +cov: \d+", done.stderr)[0])
