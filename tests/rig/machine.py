# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Debian's kernels under QEMU. A machine has two virtio NICs on one cable, and no other network."""
import lzma
import struct
import subprocess
import tempfile

from .netns import ROOT

# QEMU keeps the code that it has translated by its address. With random addresses it would
# translate each command and its libraries again at every start.
OPTIONS = "console=ttyS0 quiet panic=-1 mitigations=off norandmaps"
# In the header of the x86 boot protocol.
SETUP_SECTORS_AT, PAYLOAD_OFFSET_AT = 0x1f1, 0x248


def unpacked(image):
    """Under emulation, a kernel that is packed with xz takes seconds to unpack itself."""
    [offset] = struct.unpack_from("<I", image, PAYLOAD_OFFSET_AT)
    payload = image[(image[SETUP_SECTORS_AT] + 1) * 512 + offset:]
    return lzma.LZMADecompressor().decompress(payload) if payload[1:5] == b"7zXZ" else image


def boot(kernel, job, root="/"):
    """Runs tests/kernels/init on a read-only root and the folder job. Returns the console."""
    folder = ROOT / "build/kernels" / kernel
    with tempfile.NamedTemporaryFile() as image:
        image.write(unpacked((folder / "vmlinuz").read_bytes()))
        image.flush()
        return subprocess.run([
            "timeout", "1800", "qemu-system-x86_64",
            "-nodefaults", "-nographic", "-no-reboot", "-serial", "stdio", "-m", "2G",
            "-kernel", image.name, "-initrd", folder / "initrd", "-append", OPTIONS, "-virtfs",
            f"local,path={root},mount_tag=root,security_model=none,readonly=on,multidevs=remap",
            "-virtfs", f"local,path={job},mount_tag=job,security_model=none",
            *(word for n in (0, 1) for word in (
                "-netdev", f"hubport,id=n{n},hubid=0",
                "-device", f"virtio-net-pci,netdev=n{n},romfile="))
        ], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
            errors="replace").stdout
