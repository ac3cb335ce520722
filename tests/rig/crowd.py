# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Many real TCP connections, busy and idle, while new ones keep opening."""
import threading
import time

from .netns import eventually

MOST = 6000


class Crowd(threading.Thread):
    def __init__(self, lab, family, size=1000):
        super().__init__(daemon=True)
        self.lab, self.family = lab, family
        self.lock, self.running = threading.Lock(), True
        self.open, self.broken, self.failed, self.steps = [], [], [], 0
        for _ in range(size):
            self.connect()
        self.filled = time.monotonic()
        self.start()
        lab.stack.callback(self.stop)

    def stop(self):
        self.running = False
        self.join()

    def connect(self):
        started = time.monotonic()
        try:
            connection = self.lab.connect(self.family)
        except OSError:
            self.failed.append((started, time.monotonic()))
        else:
            connection.opened, connection.busy = started, len(self.open) % 2
            self.open.append(connection)

    def use(self, connection):
        try:
            connection.echo(b"still there?")
        except OSError:
            self.open.remove(connection)
            self.broken.append(connection)

    def run(self):
        while self.running:
            for connection in [connection for connection in self.open if connection.busy]:
                with self.lock:
                    if self.running and connection in self.open:
                        self.use(connection)
                    if self.steps % 10 == 0 and len(self.open) < MOST:
                        self.connect()
                    self.steps += 1
                time.sleep(0)

    def live(self, steps=200):
        """Lets traffic flow for a while."""
        goal = self.steps + steps
        eventually(lambda: self.steps >= goal, timeout=60)

    def use_all(self):
        for connection in list(self.open):
            self.use(connection)
