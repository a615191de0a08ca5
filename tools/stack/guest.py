"""The test guest: Debian's cloud kernel, busybox and ``guest_init.sh``.

The kernel and busybox are unpacked from Debian's packages, never installed.
"""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from tools.stack.errors import StackError

PACKAGES = ("cpio", "dosfstools", "mtools", "qemu-utils", "syslinux")

_INIT = Path(__file__).with_name("guest_init.sh")

# In the order in which they load. One that is absent is built into the kernel.
_MODULES = [
    "virtio_ring",
    "virtio",
    "virtio_pci_legacy_dev",
    "virtio_pci_modern_dev",
    "virtio_pci",
    "virtio_blk",
    "button",
    "evdev",
]

# Most of these skip work that is slow under emulation and of no use to this guest.
_KERNEL_OPTIONS = (
    "console=ttyS0 quiet loglevel=1 mitigations=off nokaslr no_timer_check "
    "tsc=reliable cryptomgr.notests init_on_alloc=0 rodata=off ipv6.disable=1 "
    "audit=0 i8042.nokbd i8042.noaux lsm=capability nowatchdog"
)

# The file system stops short of the sector where the guest keeps its stamp.
_DISK_KIB = 32 * 1024
_FILE_SYSTEM_KIB = 30 * 1024


def build_image(workdir: Path) -> Path:
    """Return a bootable qcow2 image, built anew only if its sources are newer."""
    image = workdir.resolve() / "guest.qcow2"
    changed = max(source.stat().st_mtime for source in (_INIT, Path(__file__)))
    if not image.exists() or image.stat().st_mtime < changed:
        workdir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=image.parent) as name:
            scratch = Path(name)
            _unpack_packages(scratch)
            _make_initramfs(scratch)
            _make_disk(scratch).replace(image)
    return image


def _unpack_packages(scratch: Path) -> None:
    depends = _run(scratch, "apt-cache", "depends", "linux-image-cloud-amd64")
    kernel = re.findall(r"linux-image-\d\S+", depends.decode())[0]
    _run(scratch, "apt-get", "-qq", "download", kernel, "busybox-static")
    for package in scratch.glob("*.deb"):
        _run(scratch, "dpkg-deb", "--extract", package.name, "debian")


def _make_initramfs(scratch: Path) -> None:
    debian, root = scratch / "debian", scratch / "root"
    for folder in ("bin", "dev", "modules", "proc", "sys"):
        (root / folder).mkdir(parents=True)
    shutil.copy(next(debian.rglob("bin/busybox")), root / "bin")
    shutil.copy(_INIT, root / "init")
    (root / "init").chmod(0o755)
    found = {path.name.partition(".")[0]: path for path in debian.rglob("*.ko*")}
    for index, module in enumerate(_MODULES):
        if module in found:
            shutil.copy(found[module], root / "modules" / f"{index}-{module}")
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    archive = _run(root, "cpio", "--create", "--format=newc", stdin=names.encode())
    (scratch / "initrd").write_bytes(archive)


def _make_disk(scratch: Path) -> Path:
    shutil.copy(next(scratch.glob("debian/boot/vmlinuz-*")), scratch / "vmlinuz")
    (scratch / "syslinux.cfg").write_text(
        "DEFAULT guest\nLABEL guest\nLINUX vmlinuz\nINITRD initrd\n"
        f"APPEND {_KERNEL_OPTIONS}\n"
    )
    _run(scratch, "truncate", f"--size={_DISK_KIB}K", "disk")
    _run(scratch, "mkfs.vfat", "disk", str(_FILE_SYSTEM_KIB))
    _run(scratch, "mcopy", "-i", "disk", "vmlinuz", "initrd", "syslinux.cfg", "::")
    _run(scratch, "syslinux", "--install", "disk")
    _run(scratch, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", "disk", "image")
    return scratch / "image"


def _run(folder: Path, *command: str, stdin: bytes = b"") -> bytes:
    done = subprocess.run(command, cwd=folder, input=stdin, capture_output=True)
    if done.returncode:
        raise StackError(f"{' '.join(command)} failed: {done.stderr.decode()}")
    return done.stdout
