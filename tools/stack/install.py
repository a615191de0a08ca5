"""Install what the cloud is made of: Debian's packages, a venv, and the guest."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from tools.stack import guest, layout
from tools.stack.errors import StackError

# Where Debian packs a daemon apart from its set-up, only the daemon.
_PACKAGES = (
    "e2fsprogs",
    "genisoimage",
    "iproute2",
    "libvirt-clients",
    "libvirt-daemon",
    "libvirt-daemon-driver-qemu",
    "mariadb-client-core",
    "mariadb-server-core",
    "openssh-server",
    "procps",
    "python3-libvirt",
    "qemu-system-x86",
    "qemu-utils",
    "rabbitmq-server",
    "rsync",
    "sudo",
    "tini",
    *guest.PACKAGES,
)

# Nova's user cannot write the venv's byte code, and would compile at every start.
_WARM_UP = """
import nova.cmd.compute, nova.api.openstack.compute.routes, nova.conductor.manager
import nova.compute.manager, nova.virt.diskanti, nova_diskanti.scheduler.manager
import nova_diskanti.engine.drivers.comb, nova_diskanti.engine.solvers.highs
"""


def install() -> Path:
    """Install whatever is missing, and return the guest's image."""
    _apt_install(["python3-venv"])
    if not (layout.VENV / "bin" / "pip").exists():
        _apt_update()  # The guest is made of packages too.
        _make_venv()
    with ThreadPoolExecutor(1) as pool:
        python_packages = pool.submit(install_python_packages)
        _apt_install(_PACKAGES)
        workdir = layout.VENV / "guest"
        workdir.mkdir(exist_ok=True)
        image = guest.build_image(workdir)
        python_packages.result()
    _link_libvirt()
    return image


def install_python_packages() -> None:
    """Install OpenStack, and the checkout as a wheel, as an operator would."""
    python = layout.VENV / "bin" / "python"
    with tempfile.TemporaryDirectory() as scratch:
        # From a copy, as setuptools would reuse and litter the checkout's build/.
        source = Path(scratch, "source")
        skip = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
        shutil.copytree(
            layout.CHECKOUT, source, ignore=skip, copy_function=shutil.copyfile
        )
        requirements = layout.SOURCE / "requirements.txt"
        _run(
            python, "-Im", "pip", "install", "--no-compile", "-r", requirements, source
        )
    _run(python, "-Ic", _WARM_UP)


def _make_venv() -> None:
    """On Debian's Python, which Nova's user can read and libvirt's binding fits."""
    if not layout.VENV.parent.exists():
        # `make test` shares this folder, and runs without root.
        layout.VENV.parent.mkdir()
        owner = layout.CHECKOUT.stat()
        os.chown(layout.VENV.parent, owner.st_uid, owner.st_gid)
    _run("/usr/bin/python3", "-m", "venv", layout.VENV)


def _link_libvirt() -> None:
    """Give the venv Debian's binding, and none of the system's other packages."""
    (packages,) = layout.VENV.glob("lib/python*/site-packages")
    for module in Path("/usr/lib/python3/dist-packages").glob("libvirt*"):
        if module.is_file() and not (packages / module.name).is_symlink():
            (packages / module.name).symlink_to(module)


def _apt_install(packages: Sequence[str]) -> None:
    listing = _run(
        "dpkg-query", "--show", "--showformat=${db:Status-Status}=${Package} "
    )
    missing = [name for name in packages if f"installed={name}" not in listing.split()]
    if not missing:
        return
    print("Installing", *missing, flush=True)
    apt = ("env", "DEBIAN_FRONTEND=noninteractive", "apt-get")
    _apt_update()
    with _no_services():
        wait = "-oDPkg::Lock::Timeout=300"
        _run(*apt, wait, "install", "--yes", "--no-install-recommends", *missing)


@cache
def _apt_update() -> None:
    _run("apt-get", "update")


@contextmanager
def _no_services() -> Iterator[None]:
    """Keep new packages from starting daemons on the host, now or at its next boot."""
    policy = Path("/usr/sbin/policy-rc.d")
    theirs = policy.with_name("policy-rc.d.before-stack")
    before = _started_at_boot()
    if os.path.lexists(policy):
        policy.rename(theirs)
    try:
        policy.write_text("#!/bin/sh\nexit 101\n")
        policy.chmod(0o755)
        yield
    finally:
        policy.unlink(missing_ok=True)
        if os.path.lexists(theirs):
            theirs.rename(policy)
        for link in _started_at_boot() - before:
            if link.parent.suffix == ".wants":
                link.unlink()
            else:
                link.rename(link.with_name(f"K{link.name[1:]}"))


def _started_at_boot() -> set[Path]:
    """The links by which systemd or SysV init would start the cloud's daemons."""
    return {
        link
        for daemon in ("epmd", "rabbitmq-server", "ssh")
        for links in (f"systemd/system/*.wants/{daemon}.*", f"rc?.d/S??{daemon}")
        for link in Path("/etc").glob(links)
    }


def _run(*argv: str | Path) -> str:
    done = subprocess.run(
        argv, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if done.returncode:
        command = " ".join(map(str, argv))
        raise StackError(f"`{command}` failed:\n{done.stdout[-4000:]}{done.stderr}")
    return done.stdout
