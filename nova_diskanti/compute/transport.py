"""Ways to write files on the host that a cold migration goes to."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

import nova.conf
from nova import utils
from nova.virt.libvirt import utils as libvirt_utils
from nova.virt.libvirt.volume import remotefs
from oslo_concurrency import processutils

from nova_diskanti.compute import folder

CONF = nova.conf.CONF


class Rsync(remotefs.RsyncDriver):
    """Removes without ``--archive``.

    With it, Nova gives the parent folder the mode of a temporary one, 0700, and
    QEMU can then open no disk under it.
    """

    def remove_file(
        self, host: str, dst: str, on_execute: Any, on_completion: Any
    ) -> None:
        path = Path(dst)
        with tempfile.TemporaryDirectory() as empty:
            processutils.execute(
                *("rsync", "--recursive", "--delete"),
                *(f"--include=/{path.name}", f"--include=/{path.name}/**"),
                *("--exclude=*", f"{empty}/"),
                utils.format_remote_path(host, f"{path.parent}/"),
                on_execute=on_execute,
                on_completion=on_completion,
            )

    remove_dir = remove_file


def remote_filesystem() -> Any:
    filesystem = remotefs.RemoteFilesystem()
    if CONF.libvirt.remote_filesystem_transport == "rsync":
        filesystem.driver = Rsync()
    return filesystem


def fills_holes(host: str | None) -> bool:
    """Say whether a sparse file that is copied to a host arrives at its full size."""
    return host is not None and CONF.libvirt.remote_filesystem_transport == "ssh"


class Destination:
    """Another host by its address, or this one for None. It makes no folder.

    ``hooks`` are told of each copying process, so that a delete can kill it.
    """

    def __init__(self, host: str | None, **hooks: Any) -> None:
        self._host = host
        self._hooks = hooks

    def copy(self, source: Path, target: Path, compress: bool = False) -> None:
        # rsync skips a link, and reports success.
        source = source.resolve(strict=True)
        if self._host is None:
            processutils.execute(*folder.copy_command(source, target), **self._hooks)
        else:
            libvirt_utils.copy_image(
                str(source),
                str(target),
                host=self._host,
                compression=compress,
                **self._hooks,
            )

    def write(self, text: str, target: Path) -> None:
        with tempfile.TemporaryDirectory() as temporary:
            source = Path(temporary, target.name)
            source.write_text(text)
            self.copy(source, target)

    def discard(self, target: Path) -> bool:
        """Remove a file, and say whether that worked."""
        with contextlib.suppress(OSError, processutils.ProcessExecutionError):
            if self._host is None:
                target.unlink()
            else:
                remote_filesystem().remove_file(self._host, str(target))
            return True
        return False
