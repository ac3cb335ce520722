# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Discovery on real engines: Docker, and Podman with each of its network backends."""
import contextlib
import os

import pytest

from rig.docs import example
from rig.engine import Docker, Engine, Netavark, get, has_cni
from rig.family import V4, V6
from rig.netns import eventually
from rig.rolling import GRACEFUL, IMAGE, NGINX, Publisher, remove_all, replace_under_load, start

pytestmark = [pytest.mark.daily(1), pytest.mark.xdist_group("engines")]
ENGINES = {"docker": Docker, "cni": Engine, "netavark": Netavark}


def on(*names):
    return pytest.mark.parametrize("engine", names, indirect=True)


@pytest.fixture(scope="module")
def started():
    with contextlib.ExitStack() as stack:
        yield stack, {}


@pytest.fixture
def engine(started, request):
    stack, engines = started
    if request.param == "cni" and not has_cni():
        pytest.skip("this release of Podman has no CNI")
    if request.param not in engines:
        engines[request.param] = ENGINES[request.param](stack)
        engines[request.param].import_image(IMAGE)
        engines[request.param].serve_api()
    engine = engines[request.param]
    yield engine
    remove_all(engine)
    engine.host.pchlb("detach")


@pytest.fixture
def publish(engine, tmp_path):
    with contextlib.ExitStack() as stack:
        def run(words):
            publisher = Publisher(engine, tmp_path, words)
            stack.callback(lambda: print(publisher.log()))
            stack.callback(publisher.stop)
            return publisher

        yield run


@on(*ENGINES)
def test_a_rolling_replacement_loses_no_request(engine, publish):
    publisher = publish("80 --label app=web")
    requests, failed = replace_under_load(engine, publisher, V4.join(V4.lan(2), 80), GRACEFUL, 2)
    print(requests, "requests")
    assert requests > 1000 and failed == 0


@on("docker", "netavark")
def test_health_signals_and_a_bridge_that_comes_back(engine, publish):
    def has_states(*states):
        return eventually(lambda: tuple(publisher.states().values()) == states, timeout=30)

    def set_healthy(healthy):
        engine.cli("exec", "web", "touch" if healthy else "rm", "/tmp/well")
        # Podman leaves it to systemd to run the checks.
        if not isinstance(engine, Docker):
            engine.cli("healthcheck", "run", "web", check=False)

    endpoint = V6.join(V6.lan(2), 80)
    publisher = publish(f"{endpoint} --label app=web")
    start(engine, "web", f"trap : HUP; trap 'sleep 3; exit' QUIT; {NGINX} & while :; do wait; done",
          ["--stop-signal", "SIGQUIT", "--health-cmd", "test -e /tmp/well", "--health-retries", "1",
           "--health-interval", "300ms"])
    start(engine, "plain", options="--label pchlb.weight=3")
    has_states("up")
    assert [backend["weight"] for backend in publisher.backends().values()] == [3]
    engine.cli("stop", "plain")
    has_states()
    set_healthy(True)
    has_states("up")
    drains = publisher.log().count("set drain")
    engine.cli("kill", "--signal", "HUP", "web")
    engine.cli("exec", "web", "true")
    assert get(engine.outside, endpoint).startswith("web")
    assert publisher.log().count("set drain") == drains
    set_healthy(False)
    has_states("drain")
    set_healthy(True)
    has_states("up")
    stopping = engine.host.start([*engine.command, "stop", "web"])
    has_states("drain")
    stopping.wait()
    has_states()

    engine.cli("start", "plain")
    has_states("up")
    assert get(engine.outside, endpoint).startswith("plain")
    if isinstance(engine, Netavark):
        assert publisher.log().count("attached to podman1") == 2


@on("docker")
def test_the_compose_example(engine, publish, tmp_path):
    def compose(*words):
        engine.host.run(["/usr/bin/docker-compose", "-p", "shop", "-f", "compose.yaml",
                         "-f", "rig.yaml", *words], cwd=tmp_path,
                        env=os.environ | {"DOCKER_HOST": f"unix://{engine.socket}"})

    def has_backends(count):
        return eventually(lambda: len(publisher.backends()) == count, timeout=30)

    engine.cli("tag", IMAGE, "nginx")
    (tmp_path / "compose.yaml").write_text(example("containers.md", "services:"))
    (tmp_path / "rig.yaml").write_text(
        "services: {web: {volumes: ['/usr:/usr:ro'], tmpfs: /tmp, ulimits: {nofile: 1024}}}")
    up, command = example("containers.md", "docker compose up").splitlines()
    compose(*up.split()[2:])
    publisher = publish(command.removeprefix("pchlb publish"))
    has_backends(3)
    seen, before = set(), set(publisher.backends())
    eventually(lambda: seen.add(get(engine.outside, V4.lan(2)).split()[0]) or len(seen) == 3)

    # A second network changes no address, though its name comes first.
    first, second, _ = engine.cli("ps", "-q").split()
    engine.cli("network", "connect", "other", first)
    engine.cli("network", "disconnect", "shop_default", second)
    has_backends(2)
    assert set(publisher.backends()) < before
    publisher.stop()
    publisher.words += ["--network", "default"]
    publisher.start()
    engine.cli("network", "connect", "shop_default", second)
    has_backends(3)
    assert "has left" not in publisher.log()
