# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Runs queries.c."""
import re
import subprocess

from .netns import BUILD, eventually

PROGRAM = BUILD / "tests/rig/queries"
CLIENTS = {4: "100.64.0.0/10", 6: "2001:db8:f::/48"}


def answer(host, address, port):
    host.start([PROGRAM, "answer", address, port])
    eventually(lambda: re.search(rf"{address}\]?:{port} ", host.run("ss -lun").stdout))


class Queries:
    """The way back to CLIENTS must lead to @host."""

    def __init__(self, host, family, port, seconds, per_second):
        clients = CLIENTS[family.version]
        host.ip(f"route replace local {clients} dev lo")
        self.process = host.start([PROGRAM, "ask", family.vip, port, clients.split("/")[0],
                                   seconds, per_second], stdout=subprocess.PIPE, text=True)

    def stop(self):
        self.process.terminate()
        return self.result()

    def result(self):
        """How many were sent, and how many answered."""
        return tuple(map(int, self.process.communicate()[0].split()))
