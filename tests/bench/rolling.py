# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Requests that fail while containers are replaced one by one, on each engine."""
import contextlib

from rig.engine import Docker, Engine, Netavark
from rig.family import V4
from rig.netns import eventually
from rig.rolling import ABRUPT, GRACEFUL, IMAGE, Publisher, remove_all, replace_under_load

CONTAINERS = 3
ENGINES = {"Docker": Docker, "Podman with CNI": Engine, "Podman with netavark": Netavark}


def measure(kind):
    with contextlib.ExitStack() as stack:
        engine = kind(stack)
        engine.import_image(IMAGE)
        engine.serve_api()
        publisher = Publisher(engine, engine.folder, "80 --label app=web")
        for script in (GRACEFUL, ABRUPT):
            requests, failed = replace_under_load(engine, publisher, V4.join(V4.lan(2), 80),
                                                  script, CONTAINERS)
            remove_all(engine)
            eventually(lambda: not publisher.backends())
            yield f"{failed:,} of {requests:,}"


if __name__ == "__main__":
    print("| Engine | Serves for 1 s after SIGTERM | Exits at once |\n|---|---|---|")
    for name, kind in ENGINES.items():
        print(f"| {name} | {' | '.join(measure(kind))} |", flush=True)
