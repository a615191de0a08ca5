import uuid

import pytest

from nova_diskanti.compute import devices, folder
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.trash import Trash

from .bay import Bay, under


@pytest.fixture
def home(tmp_path):
    """An instance's folder, on a host with the drives ``one`` and ``two``."""
    registry = tmp_path / "instances" / folder.REGISTRY
    registry.mkdir(parents=True)
    for drive in ("one", "two"):
        (tmp_path / drive).mkdir()
        (registry / drive).symlink_to(tmp_path / drive)
    home = Folder(registry.parent, str(uuid.UUID(int=7)))
    home.path.mkdir()
    return home


@pytest.fixture
def bay(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "under", under)
    return Bay(tmp_path.resolve())


@pytest.fixture
def trash(home):
    return Trash(home.instances)
