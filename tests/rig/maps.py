# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The maps of a live balancer or agent, without the command."""
import json
import mmap
import os

from . import libbpf


def tc_program(host, name):
    filters = json.loads(host.run(f"tc -j filter show dev {name} ingress").stdout)
    return filters[-1]["options"]["prog"]["id"]


def maps_of(host, name="eth0"):
    """By name. Behind XDP, the assistant has the same."""
    program = json.loads(host.run(f"bpftool -j prog show id {tc_program(host, name)}").stdout)
    return {each["name"]: each for each in (
        json.loads(host.run(f"bpftool -j map show id {n}").stdout) for n in program["map_ids"])}


def memory_of(info):
    fd = libbpf.checked(libbpf.lib.bpf_map_get_fd_by_id(info["id"]))
    try:
        return mmap.mmap(fd, info["bytes_value"])
    finally:
        os.close(fd)
