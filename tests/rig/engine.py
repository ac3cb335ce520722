# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Container engines, each on a host of the test's own. Engine is Podman with CNI bridges,
or with the same bridges from netavark where Podman has no CNI, as on Debian 13.

    outside ---- (eth0) host (cni-podman0) ==== containers
                             (cni-podman1) ==== containers
"""
import functools
import json
import os
import pathlib
import shutil
import subprocess
import tempfile

from .family import FAMILIES
from .netns import Host, eventually

NETWORKS = {"podman": ("10.88.0", "fd88:"), "other": ("10.89.0", "fd89:")}
SERVER = """
daemon off; master_process off; error_log stderr; pid /tmp/pid;
load_module /usr/lib/nginx/modules/ngx_stream_module.so;
events { worker_connections 900; }
http {
    access_log off; client_max_body_size 0; keepalive_requests 50;
    client_body_temp_path /tmp/a; proxy_temp_path /tmp/b; fastcgi_temp_path /tmp/c;
    uwsgi_temp_path /tmp/d; scgi_temp_path /tmp/e;
    server {
        listen [::]:8080 ipv6only=off;
        location / { return 200 "$hostname $remote_addr"; }
        location /files { root /tmp; dav_methods PUT; create_full_put_path on; }
    }
}
stream { server { listen [::]:8080 udp ipv6only=off; return "$hostname $remote_addr"; } }
"""
LIMITS = "--ulimit nofile=1024:1024 --ulimit nproc=1024:1024"
MOUNTS = "-v /usr:/usr:ro --tmpfs /tmp"


@functools.cache
def has_cni():
    """Podman 5 is built without it."""
    return int(subprocess.check_output(["podman", "--version"]).split()[2].split(b".")[0]) < 5


def podman_in(folder, backend=None):
    """The start of a command that keeps all of Podman's state in folder."""
    backend = backend or ("cni" if has_cni() else "netavark")
    return ["podman", "--runtime", "runc", "--cgroup-manager", "cgroupfs",
            "--events-backend", "file", "--storage-driver", "vfs",
            "--network-backend", backend, "--network-config-dir", f"{folder}/networks",
            *(f"--{name}={folder}/{name}" for name in ("root", "runroot", "tmpdir"))]


class Container(Host):
    """A container's network namespace, entered like any other host's."""

    def __init__(self, engine, name):
        self.stack, self.name = engine.stack, name
        details = json.loads(engine.cli("inspect", name))[0]
        [network] = details["NetworkSettings"]["Networks"].values()
        self.addresses = {4: network["IPAddress"], 6: network["GlobalIPv6Address"]}
        self.fd = os.open(f"/proc/{details['State']['Pid']}/ns/net", os.O_RDONLY)
        self.stack.callback(os.close, self.fd)

    def endpoint(self, family):
        return family.join(self.addresses[family.version], 8080)


class Engine:
    run_options = [*LIMITS.split(), *MOUNTS.split()]

    def __init__(self, stack):
        # Podman refuses a path as long as pytest's.
        folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        self.stack, self.folder = stack, folder
        self.host, self.outside = Host(stack), Host(stack)
        self.host.ip(f"link add eth0 up type veth peer name eth0 netns {self.outside.path}")
        self.outside.ip("link set eth0 up")
        for family in FAMILIES:
            for host, n, gateway in ((self.host, 2, 1), (self.outside, 1, 2)):
                host.ip(f"addr add {family.cidr(family.lan(n))} dev eth0",
                        f"route add default via {family.lan(gateway)}")
        self.socket = folder / "api.sock"
        self.write_root()
        self.start()

    def start(self):
        self.write_networks()
        self.command = podman_in(self.folder)
        self.stack.callback(self.cli, "rm", "--all", "--force", "--time", "0")

    def serve_api(self):
        return self.host.start(
            [*self.command, "system", "service", "-t", "0", f"unix://{self.socket}"])

    def import_image(self, image):
        """Its command is a web server on port 80, if the container gets run_options."""
        (self.folder / "rootfs/etc/image.conf").write_text(SERVER.replace("8080", "80"))
        self.host.run(f"tar -C {self.folder}/rootfs -cf {self.folder}/image.tar .")
        self.cli("import", "-c", 'CMD ["/usr/sbin/nginx", "-e", "stderr", "-c", '
                 '"/etc/image.conf"]', self.folder / "image.tar", image)

    def write_networks(self):
        (self.folder / "networks").mkdir()
        for n, (name, (v4, v6)) in enumerate(NETWORKS.items()):
            # Each of the two backends reads only its own kind of file.
            (self.folder / f"networks/{name}.json").write_text(json.dumps({
                "name": name, "id": f"{n + 1:064x}", "driver": "bridge", "ipv6_enabled": True,
                "network_interface": f"cni-podman{n}", "ipam_options": {"driver": "host-local"},
                "subnets": [{"subnet": f"{v4}.0/24", "gateway": f"{v4}.1"},
                            {"subnet": f"{v6}:/64", "gateway": f"{v6}:1"}]}))
            (self.folder / f"networks/{name}.conflist").write_text(json.dumps({
                "cniVersion": "0.4.0", "name": name, "plugins": [
                    {"type": "bridge", "bridge": f"cni-podman{n}", "isGateway": True,
                     "ipMasq": True,
                     "hairpinMode": True, "ipam": {
                         "type": "host-local", "dataDir": str(self.folder / "leases"),
                         "routes": [{"dst": "0.0.0.0/0"}, {"dst": "::/0"}],
                         "ranges": [[{"subnet": f"{v4}.0/24"}], [{"subnet": f"{v6}:/64"}]]}},
                    {"type": "portmap", "capabilities": {"portMappings": True}},
                    {"type": "firewall"}]}))

    def write_root(self):
        """No image is pulled: the machine's /usr is the containers' too."""
        root = self.folder / "rootfs"
        for name in ("usr", "etc", "tmp"):
            (root / name).mkdir(parents=True)
        for name in ("bin", "sbin", "lib", "lib64"):
            (root / name).symlink_to(f"usr/{name}")
        for name in ("passwd", "group"):
            shutil.copy(f"/etc/{name}", root / "etc")
        (root / "etc/nginx.conf").write_text(SERVER)

    def cli(self, *words, **options):
        return self.host.run([*self.command, *words], **options).stdout

    def run(self, options, command):
        return self.cli("run", *self.run_options, *options,
                        "--rootfs", self.folder / "rootfs", *command)

    def stand_in_for(self, image, folder):
        """Makes a web server's image of that name, and in folder a podman that can run it."""
        self.import_image(image)
        (folder / "podman").write_text(f"""#!/bin/bash
            [[ $1 == run ]] && set -- run --pull=never {LIMITS} {MOUNTS} "${{@:2}}"
            PATH=/usr/sbin:/usr/bin exec {" ".join(self.command)} "$@"\n""")
        (folder / "podman").chmod(0o755)

    def serve(self, name, network="podman", options=()):
        self.run(["-d", "--name", name, "--hostname", name, "--network", network, *options],
                 ["nginx", "-e", "stderr", "-c", "/etc/nginx.conf"])
        container = Container(self, name)
        for family in FAMILIES:
            eventually(lambda: get(self.host, container.endpoint(family), check=False))
        return container


def add_network(engine, name, n, *options):
    engine.cli("network", "create", "--ipv6", "--subnet", f"10.{n}.0.0/24",
               "--subnet", f"fd{n}::/64", *options, name)


class Netavark(Engine):
    """Podman with netavark, which deletes a bridge with its last container."""
    run_options = [*Engine.run_options, "--cgroups", "no-conmon"]

    def start(self):
        self.command = podman_in(self.folder, "netavark")
        self.stack.callback(self.cli, "rm", "--all", "--force", "--time", "0")
        add_network(self, "other", 89, "--disable-dns")


class Docker(Engine):
    """A dockerd with mount and PID namespaces of its own, whose end also ends its containers."""
    # It would write settings of the whole machine, and files in these folders.
    CONFINE = """mount --bind -o ro /proc/sys/kernel /proc/sys/kernel
        for folder in /run /opt /etc/docker; do mount -t tmpfs tmpfs $folder; done
        exec "$@" """

    def start(self):
        folder, cgroup = self.folder, f"pchlb-test-{self.folder.name}"
        self.command = ["/usr/bin/docker", "--config", folder / "client",
                        "-H", f"unix://{self.socket}"]
        self.stack.callback(eventually, lambda: remove_cgroups(cgroup))
        with open(folder / "dockerd.log", "w") as log:
            self.host.start(
                ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc",
                 "sh", "-ec", self.CONFINE, "sh", "dockerd", "-H", f"unix://{self.socket}",
                 "--data-root", folder / "data", "--exec-root", folder / "exec",
                 "--pidfile", folder / "pid", "--storage-driver", "vfs", "--cgroup-parent", cgroup],
                stdout=log, stderr=log, env={"PATH": "/usr/sbin:/usr/bin"})
        eventually(lambda: self.cli("ps", check=False), timeout=60)
        add_network(self, "other", 89)

    def serve_api(self):
        """It always does."""


def remove_cgroups(name):
    """Fails while they still have processes."""
    return not subprocess.run(
        ["find", "/sys/fs/cgroup", "-ignore_readdir_race", "-depth", "-type", "d",
         "-path", f"*/{name}*", "-delete"], capture_output=True).returncode


def get(host, endpoint, *options, path="/", check=True):
    return host.run(["curl", "-qsSg", "--noproxy", "*", "-m", "60" if check else "1", *options,
                     f"http://{endpoint}{path}"], check=check).stdout
