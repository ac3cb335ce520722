# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Replacing the containers behind "pchlb publish" one by one, under load."""
import re
import signal
import subprocess

from .daemon import Daemon
from .engine import get
from .netns import eventually

IMAGE = "localhost/web"
NGINX = "nginx -e stderr -c /etc/nginx.conf"
# Both take 2 s to start.
GRACEFUL = f"trap 'sleep 1; exit' TERM; sleep 2; {NGINX} & wait"
ABRUPT = f"sleep 2; exec {NGINX}"


class Publisher(Daemon):
    """pchlb publish, in place of pchlb run."""

    def __init__(self, engine, folder, words):
        self.words = ["publish", *words.split(), "--socket", engine.socket]
        super().__init__(engine.host, folder, "")

    def arguments(self):
        return self.words

    def states(self, service=0):
        return {address: item["state"] for address, item in self.backends(service).items()}


def start(engine, name, script=f"exec {NGINX}", options="", network="other"):
    engine.cli("run", "-d", *engine.run_options, "--name", name, "--hostname", name,
               "--network", network, "--label", "app=web", "--label", "pchlb.port=8080",
               *(options.split() if isinstance(options, str) else options),
               IMAGE, "/bin/sh", "-c", script)


def remove_all(engine):
    for name in engine.cli("ps", "-aq").split():
        engine.cli("kill", name, check=False)
        engine.cli("rm", "--force", name)


def replace_under_load(engine, publisher, endpoint, script, count):
    """Returns how many requests wrk made, each on a new connection, and how many failed."""
    def wait_for_pool(size):
        eventually(lambda: list(publisher.states().values()) == ["up"] * size, timeout=60)

    for n in range(count):
        start(engine, f"old{n}", script)
    wait_for_pool(count)
    load = engine.outside.start(
        ["wrk", "-t", "1", "-c", "8", "-d", "300s", "--timeout", "10s",
         "-H", "Connection: close", f"http://{endpoint}/"], stdout=subprocess.PIPE, text=True)
    for n in range(count):
        start(engine, f"new{n}", script)
        wait_for_pool(count + 1)
        engine.cli("stop", f"old{n}")
        wait_for_pool(count)
    load.send_signal(signal.SIGINT)
    report = load.communicate()[0]
    assert get(engine.outside, endpoint).startswith("new")
    errors = "".join(re.findall(r"(?:Socket errors|responses):(.*)", report))
    return (int(re.search(r"(\d+) requests in", report)[1]),
            sum(map(int, re.findall(r"\d+", errors))))
