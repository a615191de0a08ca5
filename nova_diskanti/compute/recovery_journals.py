"""The journals of unfinished recoveries. They stay here when a server migrates."""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Any

from oslo_utils import uuidutils

from nova_diskanti.cloud.replacements import Journal
from nova_diskanti.compute import folder
from nova_diskanti.compute.errors import HostError


class Journals:
    def __init__(self, instances: Path) -> None:
        self.path = instances / folder.REGISTRY / "recoveries"

    def all(self) -> dict[str, Journal]:
        found = {file.stem: self.read(file.stem) for file in self.path.glob("*.json")}
        return {uuid: journal for uuid, journal in found.items() if journal}

    def read(self, uuid: str) -> Journal | None:
        with contextlib.suppress(FileNotFoundError):
            return Journal.from_json(json.loads(self._file(uuid).read_text()))
        return None

    def update(self, uuid: str, **changes: Any) -> None:
        journal = dataclasses.replace(self.read(uuid) or Journal(), **changes)
        self.path.mkdir(exist_ok=True)
        folder.write(self._file(uuid), json.dumps(dataclasses.asdict(journal)))

    def drop(self, uuid: str) -> None:
        self._file(uuid).unlink(missing_ok=True)

    def _file(self, uuid: str) -> Path:
        if not uuidutils.is_uuid_like(uuid):
            raise HostError(f"{uuid!r} is not a server's UUID.")
        return self.path / f"{uuid}.json"
