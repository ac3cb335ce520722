# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Podman with runc and its CNI bridges, on a host of the test's own.

    outside ---- (eth0) host (cni-podman0) ==== containers
                             (cni-podman1) ==== containers
"""
import json
import os
import pathlib
import shutil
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


def podman_in(folder):
    """The start of a command that keeps all of Podman's state in folder."""
    return ["podman", "--runtime", "runc", "--cgroup-manager", "cgroupfs",
            "--events-backend", "file", "--storage-driver", "vfs",
            "--network-backend", "cni", "--network-config-dir", f"{folder}/networks",
            *(f"--{name}={folder}/{name}" for name in ("root", "runroot", "tmpdir"))]


class Container(Host):
    """A container's network namespace, entered like any other host's."""

    def __init__(self, engine, name):
        self.stack, self.name = engine.stack, name
        details = json.loads(engine.podman("inspect", name))[0]
        [network] = details["NetworkSettings"]["Networks"].values()
        self.addresses = {4: network["IPAddress"], 6: network["GlobalIPv6Address"]}
        self.fd = os.open(f"/proc/{details['State']['Pid']}/ns/net", os.O_RDONLY)
        self.stack.callback(os.close, self.fd)

    def endpoint(self, family):
        return family.join(self.addresses[family.version], 8080)


class Engine:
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
        self.write_networks()
        self.write_root()
        self.command = podman_in(folder)
        stack.callback(self.podman, "rm", "--all", "--force", "--time", "0")

    def write_networks(self):
        (self.folder / "networks").mkdir()
        for n, (name, (v4, v6)) in enumerate(NETWORKS.items()):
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

    def podman(self, *words, **options):
        return self.host.run([*self.command, *words], **options).stdout

    def run(self, options, command):
        return self.podman("run", *LIMITS.split(), *MOUNTS.split(), *options,
                           "--rootfs", self.folder / "rootfs", *command)

    def stand_in_for(self, image, folder):
        """Makes a web server's image of that name, and in folder a podman that can run it."""
        (self.folder / "rootfs/etc/image.conf").write_text(SERVER.replace("8080", "80"))
        self.host.run(f"tar -C {self.folder}/rootfs -cf {self.folder}/image.tar .")
        self.podman("import", "-c", 'CMD ["/usr/sbin/nginx", "-e", "stderr", "-c", '
                    '"/etc/image.conf"]', self.folder / "image.tar", image)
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


def get(host, endpoint, *options, path="/", check=True):
    return host.run(["curl", "-qsSg", "--noproxy", "*", "-m", "60" if check else "1", *options,
                     f"http://{endpoint}{path}"], check=check).stdout
