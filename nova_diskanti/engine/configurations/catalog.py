"""A cache of listed configurations, in memory and on disk."""

import contextlib
import hashlib
import io
import logging
import os
import tempfile
import zlib
from collections import OrderedDict
from pathlib import Path

import numpy as np

from nova_diskanti.engine.arrays import Ints

LOG = logging.getLogger(__name__)

#: Raise this when the same inputs would give a different list.
_VERSION = 2
_SUFFIX = ".configurations"
_MEMORY_BYTES = 128 * 2**20
_MAX_ENTRIES = 4096


class Catalog:
    """Maps the inputs of a listing to its configurations, a matrix of counts.

    The inputs include every figure that the list depends on, so an entry cannot
    go stale. A file starts with a digest of its key and content: one that is
    damaged reads as missing, and is written again. A directory that cannot be
    used only makes searches slower, and the error is kept in ``failure``.
    """

    def __init__(self, directory: Path | None = None) -> None:
        self.directory = directory
        self.failure: OSError | None = None
        self._memory: OrderedDict[str, Ints] = OrderedDict()
        self._bytes = 0

    def get(self, inputs: object) -> Ints | None:
        key = _key(inputs)
        if key in self._memory:
            self._memory.move_to_end(key)
        elif (configurations := self._read(key)) is not None:
            self._remember(key, configurations)
        return self._memory.get(key)

    def put(self, inputs: object, configurations: Ints, *, persist: bool) -> None:
        """Keep a list in memory, and with ``persist`` on disk too."""
        key = _key(inputs)
        self._remember(key, configurations)
        if persist and self.directory is not None:
            try:
                self._write(self.directory, key, configurations)
            except OSError as error:
                if self.failure is None:
                    LOG.warning(
                        "Cannot write the configuration cache in %s: %s. Plans are "
                        "not affected, but take longer; make the directory writable.",
                        self.directory,
                        error,
                    )
                self.failure = error

    def _remember(self, key: str, configurations: Ints) -> None:
        if key not in self._memory:
            self._bytes += configurations.nbytes
        self._memory[key] = configurations
        while len(self._memory) > 1 and (
            self._bytes > _MEMORY_BYTES or len(self._memory) > _MAX_ENTRIES
        ):
            self._bytes -= self._memory.popitem(last=False)[1].nbytes

    def _read(self, key: str) -> Ints | None:
        if self.directory is None:
            return None
        path = self.directory / (key + _SUFFIX)
        try:
            data = path.read_bytes()
        except OSError:
            return None
        if data[:32] != _digest(key, data[32:]):
            LOG.info(
                "Cache file %s is damaged and will be rebuilt; no action needed.", path
            )
            return None
        with contextlib.suppress(OSError):
            path.touch()
        configurations: Ints = np.load(io.BytesIO(zlib.decompress(data[32:])))
        return configurations

    @staticmethod
    def _write(directory: Path, key: str, configurations: Ints) -> None:
        buffer = io.BytesIO()
        np.save(buffer, configurations)
        body = zlib.compress(buffer.getvalue(), 1)
        directory.mkdir(parents=True, exist_ok=True)
        handle, temporary = tempfile.mkstemp(_SUFFIX, dir=directory)
        with os.fdopen(handle, "wb") as file:
            os.fchmod(handle, 0o644)
            file.write(_digest(key, body) + body)
        os.replace(temporary, directory / (key + _SUFFIX))

        names = [name for name in os.listdir(directory) if name.endswith(_SUFFIX)]
        if len(names) > _MAX_ENTRIES:
            paths = sorted((directory / name for name in names), key=os.path.getmtime)
            for path in paths[: len(paths) // 4]:
                path.unlink(missing_ok=True)


def _key(inputs: object) -> str:
    return hashlib.sha256(repr((_VERSION, inputs)).encode()).hexdigest()


def _digest(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()
