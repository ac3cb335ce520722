# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A file with a quick health check, and web servers whose answers a test can change."""
import collections
import contextlib
import http.server
import threading

from .netns import eventually

QUICK = {"interval": "50ms", "timeout": "2s", "rise": 2, "fall": 3}


def config(family, check, backends=(11, 12, 13), proto="tcp", mode="dsr", **more):
    return {"interfaces": ["eth0"], **more, "services": [{
        "address": family.service(80, proto), "mode": mode, "check": QUICK | check,
        "backends": [family.lan(n) for n in backends]}]}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers["Host"]))
        status, body = server.script.popleft() if server.script else server.answer
        with contextlib.suppress(OSError):
            if status is None:
                self.rfile.read(1)
                return
            self.send_response(status)
            self.end_headers()
            for _ in range(1 if isinstance(body, bytes) else body):
                self.wfile.write(body if isinstance(body, bytes) else bytes(65536))

    def log_message(self, *args):
        pass


def web(lab, n, family, answer=(200, b"all is well"), tls=None, port=8080):
    class Server(http.server.ThreadingHTTPServer):
        address_family = family.af

        def server_bind(self):
            self.socket.bind(self.server_address)

    with lab.backends[n].entered():
        server = lab.stack.enter_context(Server((family.lan(n), port), Handler))
    if tls:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.answer, server.script, server.requests = answer, collections.deque(), []
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    lab.stack.callback(server.shutdown)
    return server


def checked(server, times):
    goal = len(server.requests) + times
    eventually(lambda: len(server.requests) >= goal)
