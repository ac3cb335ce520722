# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Discovery against a stand-in for the Engine API, for what real engines do not do on demand."""
import contextlib
import http.server
import json
import queue
import socket
import socketserver
import threading
import urllib.parse

import pytest

from rig.daemon import Daemon
from rig.netns import PCHLB, Host, eventually


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        api, url = self.server, urllib.parse.urlsplit(self.path)
        filters = json.loads(urllib.parse.parse_qs(url.query).get("filters", ["{}"])[0])
        api.paths.append(url.path)
        is_hidden = api.hides_version and url.path == "/version"
        is_too_old = url.path.startswith("/v1.") and not url.path.startswith("/v1.44/")
        self.send_response(403 if is_hidden else 400 if is_too_old or "broken" in url.path else 200)
        self.end_headers()
        if is_hidden:
            return
        if url.path.endswith("/events"):
            api.streams.append(events := queue.Queue())
            for event in iter(events.get, None):
                if event["Action"] in filters["event"]:
                    self.reply(event)
        elif url.path.endswith("/containers/json"):
            self.reply([each for each in api.containers
                        if f"app={each['Labels']['app']}" in filters["label"]])
        else:
            self.reply({"ApiVersion": "1.52", "MinAPIVersion": "1.44"})

    def reply(self, value):
        with contextlib.suppress(OSError):
            self.wfile.write(json.dumps(value).encode() + b"\n")

    def log_message(self, *_):
        pass


class Api(socketserver.ThreadingUnixStreamServer):
    daemon_threads, hides_version = True, False

    def __init__(self, stack, path):
        super().__init__(str(path), Handler)
        self.containers, self.paths, self.streams = [], [], []
        threading.Thread(target=self.serve_forever, args=(0.05,)).start()
        stack.enter_context(self)
        stack.callback(self.shutdown)
        stack.callback(self.send, None)

    def send(self, event):
        for stream in self.streams:
            stream.put(event)

    def tell(self, action, name, **attributes):
        self.send({"Type": "container", "Action": action,
                   "Actor": {"ID": name, "Attributes": {"app": "web"} | attributes}})

    def show(self, *containers):
        self.containers = containers
        self.tell("start", "unknown")


def container(name, n, labels=None, **more):
    return {"Id": name, "State": "running", "Labels": {"app": "web"} | (labels or {}),
            "NetworkSettings": {"Networks": {"web": {"IPAddress": f"10.0.0.{n}"}}}} | more


@pytest.fixture
def lab(stack, tmp_path):
    lb, peer, api = Host(stack), Host(stack), Api(stack, tmp_path / "api")
    lb.ip(f"link add eth0 up type veth peer name eth0 netns {peer.path}",
          "addr add 10.0.0.1/24 dev eth0")
    peer.ip("link set eth0 up", *(f"addr add 10.0.0.{n}/24 dev eth0" for n in range(2, 9)))
    return lb, peer, api


def listen(host, port):
    sock = host.socket(socket.AF_INET, socket.SOCK_STREAM)
    sock.bind(("", port))
    sock.listen(1000)


def start(lab, folder, labels=("web",), **more):
    lb, peer, api = lab
    listen(peer, 80)
    daemon = Daemon(lb, folder, more | {"interfaces": ["eth0"], "services": [
        {"address": f"198.18.0.{n}:80", "mode": "fullnat",
         "discover": {"label": f"app={label}", "socket": api.server_address}}
        for n, label in enumerate(labels, 1)]})
    eventually(lambda: len(api.streams) == len(labels))
    return daemon


def wait_for(daemon, states, service=0):
    eventually(lambda: states == {address.removeprefix("10.0.0."): backend["state"]
                                  for address, backend in daemon.backends(service).items()})


def test_who_joins(lab, tmp_path):
    lb, peer, api = lab
    daemon = start(lab, tmp_path)
    api.show(container("a", 2), container("b", 3, Status="Up 1 second (health: starting)"),
             container("c", 4, Health={"Status": "unhealthy"}), container("d", 5, State="paused"),
             container("e", 6, {"pchlb.port": "1", "pchlb.port.80": "81"}),
             container("f", 7, {"pchlb.weight": "heavy"}), container("g", 8, NetworkSettings={}),
             container("twin", 2), container("../x", 8), container("0broken", 8))
    wait_for(daemon, {"2": "up"})
    assert "container f is left out: its label pchlb.weight" in daemon.log()
    assert "container g is left out: it has no IPv4 address" in daemon.log()
    assert "cannot inspect container 0broken" in daemon.log()
    listen(peer, 81)
    wait_for(daemon, {"2": "up", "6:81": "up"})

    # A command's drain lasts as long as the container, and no backend leaves for a restart.
    lb.pchlb("backend drain 198.18.0.1:80 10.0.0.2")
    daemon.stop()
    api.containers = container("a", 2), container("b", 3)
    daemon.start()
    wait_for(daemon, {"2": "drain", "3": "up"})
    assert "10.0.0.2 has left" not in daemon.log()
    api.show(container("successor", 2), container("b", 3))
    wait_for(daemon, {"2": "up", "3": "up"})

    api.tell("kill", "successor", signal="1")
    api.tell("kill", "b", signal="15")
    wait_for(daemon, {"2": "up", "3": "drain"})
    api.tell("start", "b")
    wait_for(daemon, {"2": "up", "3": "up"})
    assert all(path.startswith("/v1.44/") for path in set(api.paths) - {"/version"})
    daemon.stop()


def test_a_new_engine_behind_a_proxy_that_hides_its_version(lab, tmp_path):
    lab[2].hides_version = True
    daemon = start(lab, tmp_path)
    lab[2].show(container("a", 2))
    wait_for(daemon, {"2": "up"})


@pytest.mark.parametrize("sickness", [{"Health": {"Status": "unhealthy"}}, {"State": "paused"}])
def test_a_sick_container_loses_its_persistent_clients(lab, tmp_path, sickness):
    def served_by():
        sock = peer.socket(socket.AF_INET, socket.SOCK_STREAM)
        sock.settimeout(10)
        sock.connect(("198.18.0.1", 80))
        [flow] = [each for each in lb.flows() if each["client_port"] == sock.getsockname()[1]]
        return flow["backend"]

    lb, peer, api = lab
    peer.ip("route add default via 10.0.0.1")
    daemon = start(lab, tmp_path)
    lb.pchlb("service set 198.18.0.1:80 --persistence 5m")
    api.show(container("a", 3))
    wait_for(daemon, {"3": "up"})
    assert served_by() == "10.0.0.3"
    api.show(container("a", 3, **sickness), container("b", 4))
    wait_for(daemon, {"3": "drain", "4": "up"})
    assert served_by() == "10.0.0.4"


def test_a_pod_is_as_healthy_as_its_worst_container(lab, tmp_path):
    api, daemon = lab[2], start(lab, tmp_path)
    healthy, unhealthy = ({"Health": {"Status": status}} for status in ("healthy", "unhealthy"))
    for health, states in ((unhealthy, {}), (healthy, {"2": "up"}), (unhealthy, {"2": "drain"})):
        api.show(container("a", 2), container("b", 2, **health), container("c", 2),
                 container("other", 3))
        wait_for(daemon, states | {"3": "up"})
    daemon.stop()


def test_a_service_past_a_limit_holds_up_nothing_else(lab, tmp_path):
    api, daemon = lab[2], start(lab, tmp_path, ("web", "db"), **{"max-slots": 64})
    api.show(container("a", 2), container("b", 3))
    wait_for(daemon, {"2": "up", "3": "up"})
    # One container passes the limit alone. Several would join one by one, as their ports answer,
    # and could take the room that the other service needs.
    api.show(container("heavy", 4, {"pchlb.weight": "100"}), container("b", 3))
    eventually(lambda: "198.18.0.1:80/tcp: no container can join" in daemon.log())
    wait_for(daemon, {"3": "up"})
    api.containers += (container("db", 2, {"app": "db"}),)
    api.tell("start", "db", app="db")
    api.tell("kill", "b", signal="15")
    eventually(lambda: daemon.backends()["10.0.0.3"]["state"] == "drain")
    wait_for(daemon, {"2": "up"}, service=1)
    assert set(daemon.backends()) == {"10.0.0.3"}
    daemon.stop()


def test_publish_keeps_other_services(lab, tmp_path):
    lb, peer, api = lab
    publish = f"publish --socket {api.server_address} "
    lb.pchlb("attach eth0")
    lb.add_service("10.0.0.1:81", "--mode fullnat", ["10.0.0.2"])
    for words, error in (("80", "--label"), ("80 --label a", "no default route"),
                         ("10.0.0.1:0 --label a", "'0'"), ("10.0.0.1:81 --label a", "exists"),
                         ("10.0.0.1:80 --label \udcff", "UTF-8"),
                         ("10.0.0.1:80 10.0.0.1:80 --label a", "twice"),
                         ("10.0.0.1:80 --label a --mode dsr --port 1", "cannot change ports")):
        done = lb.pchlb(publish + words, check=False)
        assert done.returncode and error in done.stderr
    lb.ip("route add default via 10.0.0.2")
    api.containers = [container("a", 3)]
    lb.start([PCHLB, *(publish + "53/udp --label app=web").split()])
    eventually(lambda: {service["address"]: [each["address"] for each in service["backends"]]
                        for service in lb.json("status")["services"]}
               == {"10.0.0.1:81/tcp": ["10.0.0.2"], "10.0.0.1:53/udp": ["10.0.0.3"]})
