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

#: Raise this when the same question would be answered differently.
_VERSION = 1
_SUFFIX = ".configurations"
_MEMORY_BYTES = 128 * 2**20
_MOST_ENTRIES = 4096


class Catalog:
    """Maps a question to its answer, a matrix of counts.

    The question spells out every figure that the answer depends on, so an entry
    cannot go stale. A file starts with a digest of question and answer: one that
    is damaged reads as missing, and is written again. A directory that cannot
    be used costs only speed, and is noted in ``failure``.
    """

    def __init__(self, directory: Path | None = None) -> None:
        self.directory = directory
        self.failure: OSError | None = None
        self._memory: OrderedDict[str, Ints] = OrderedDict()
        self._bytes = 0

    def get(self, question: object) -> Ints | None:
        key = _key(question)
        if key in self._memory:
            self._memory.move_to_end(key)
        elif (answer := self._read(key)) is not None:
            self._remember(key, answer)
        return self._memory.get(key)

    def put(self, question: object, answer: Ints, *, lasting: bool) -> None:
        """Keep an answer, on disk too if it is ``lasting``."""
        key = _key(question)
        self._remember(key, answer)
        if lasting and self.directory is not None:
            try:
                self._write(self.directory, key, answer)
            except OSError as error:
                if self.failure is None:
                    LOG.warning("Cannot cache configurations on disk: %s", error)
                self.failure = error

    def _remember(self, key: str, answer: Ints) -> None:
        if key not in self._memory:
            self._bytes += answer.nbytes
        self._memory[key] = answer
        while len(self._memory) > 1 and (
            self._bytes > _MEMORY_BYTES or len(self._memory) > _MOST_ENTRIES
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
            LOG.info("Rebuilding the damaged cache entry %s", path)
            return None
        with contextlib.suppress(OSError):
            path.touch()
        answer: Ints = np.load(io.BytesIO(zlib.decompress(data[32:])))
        return answer

    @staticmethod
    def _write(directory: Path, key: str, answer: Ints) -> None:
        buffer = io.BytesIO()
        np.save(buffer, answer)
        body = zlib.compress(buffer.getvalue(), 1)
        directory.mkdir(parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=directory)
        with os.fdopen(handle, "wb") as file:
            os.fchmod(handle, 0o644)
            file.write(_digest(key, body) + body)
        os.replace(draft, directory / (key + _SUFFIX))

        names = [name for name in os.listdir(directory) if name.endswith(_SUFFIX)]
        if len(names) > _MOST_ENTRIES:
            paths = sorted((directory / name for name in names), key=os.path.getmtime)
            for path in paths[: len(paths) // 4]:
                path.unlink(missing_ok=True)


def _key(question: object) -> str:
    return hashlib.sha256(repr((_VERSION, question)).encode()).hexdigest()


def _digest(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()
