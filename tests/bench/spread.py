# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""How evenly long connections are spread, beside HAProxy's leastconn, and how a backend catches up.

The clients keep a fixed number of connections. Each round, one of them is closed and opened again.
"""
import collections
import contextlib
import pathlib
import random
import statistics
import tempfile

from bench import plots
from rig import faults
from rig.family import V4
from rig.lab import Lab
from rig.netns import eventually

BACKENDS, CONNECTIONS, TRIALS, ROUNDS, HAPROXY_HOST = 8, 40, 50, 80, 3
SUBJECTS = ("pchlb hash", "pchlb least-connections", "HAProxy leastconn")


def start(stack, subject):
    """Returns the lab, and the address that clients connect to."""
    lab = Lab(stack, backends=BACKENDS)
    faults.balance(lab, "tc", "fullnat", V4)
    if subject.startswith("pchlb"):
        lab.lb.pchlb(f"service set {V4.service()} --balance {subject.split()[1]}")
        return lab, V4.vip
    path = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()), "haproxy.cfg")
    path.write_text("listen pool\n mode tcp\n bind :80\n balance leastconn\n" + "".join(
        f" timeout {name} 1h\n" for name in ("connect", "client", "server")) + "".join(
        f" server s{n} {V4.lan(n)}:80\n" for n in lab.backends))
    host = lab.plug(HAPROXY_HOST)
    host.start(["haproxy", "-q", "-db", "-f", path])
    eventually(lambda: host.run("ss -Hltn").stdout)
    return lab, V4.lan(HAPROXY_HOST)


def close(lab, connections, closed):
    """Returns once the backends have seen that."""
    for item in closed:
        item.reset()
        connections.remove(item)
    eventually(lambda: sum(key.data[0] == lab.servers.echo for key in list(
        lab.servers.selector.get_map().values())) == len(connections))


def measure(subject):
    with contextlib.ExitStack() as stack:
        lab, address = start(stack, subject)
        rng, connections, busiest, share = random.Random(1), [], [], {}

        def refill():
            while len(connections) < CONNECTIONS:
                connections.append(lab.connect(V4, address=address))

        for _ in range(TRIALS):
            close(lab, connections, connections[:])
            refill()
            counts = collections.Counter(item.backend for item in connections)
            busiest.append(max(counts.values()) * BACKENDS / CONNECTIONS)
        # While the backend restarts, its clients connect to the others.
        close(lab, connections, [item for item in connections if item.backend == "11"])
        restarting = []
        while len(connections) - len(restarting) < CONNECTIONS:
            connections.append(lab.connect(V4, address=address))
            restarting += connections[-1:] if connections[-1].backend == "11" else []
        close(lab, connections, restarting)
        for done in range(ROUNDS + 1):
            share[done] = sum(item.backend == "11" for item in connections)
            close(lab, connections, [rng.choice(connections)])
            refill()
        return busiest, share


def main():
    print(f"{CONNECTIONS} connections on {BACKENDS} backends, {TRIALS} times")
    shares = {}
    for subject in SUBJECTS:
        busiest, shares[subject] = measure(subject)
        even = [done for done, count in shares[subject].items() if count >= CONNECTIONS / BACKENDS]
        print(f"  {subject:24} the busiest has {statistics.mean(busiest):.2f} times the mean, and "
              f"{max(busiest):.2f} at worst; a restarted backend has its share after "
              f"{even[0] if even else f'over {ROUNDS}'} new connections", flush=True)
    plots.lines("catching-up", "connections replaced", "connections of the restarted backend",
                shares, "linear")


if __name__ == "__main__":
    main()
