"""Drives for a test. Mounting needs root, so here a file says what is mounted."""

from nova_diskanti.compute import folder
from nova_diskanti.compute.drives import Drives


class Bay:
    """Mount points under one folder, and the service's view of them."""

    def __init__(self, root):
        self.root = root
        self.pattern = f"{root}/mnt/*"

    def mount(self, name, device=None):
        (self.root / "mnt" / name).mkdir(parents=True)
        (self.root / "mnt" / name / "device").write_text(device or name)
        return self.root / "mnt" / name

    def unmount(self, name):
        (self.root / "mnt" / name).rename(self.root / f"away-{name}")
        (self.root / "mnt" / name).mkdir()

    def remount(self, name, at):
        (self.root / f"away-{name}").replace(self.root / "mnt" / at)

    def start(self, *patterns, classes=None):
        listed = [*map(str, patterns)] or [self.pattern]
        drives = Drives(listed, self.root / folder.REGISTRY, classes)
        drives.start()
        return drives


def under(mount):
    marker = mount / "device"
    return frozenset(marker.read_text().split()) if marker.exists() else None


def by_mount(drives):
    return {d.mount.name: d for d in drives.refresh() if not d.retired}
