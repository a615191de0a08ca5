"""Finding drivers and solvers by name."""

import functools
from importlib import metadata
from typing import Any

from stevedore import driver

from nova_diskanti.exception import UnknownPlugin


def names(kind: str) -> list[str]:
    """Return the installed plugins of a kind: ``driver`` or ``solver``."""
    return sorted(metadata.entry_points(group=f"nova_diskanti.{kind}s").names)


@functools.cache
def find(kind: str, name: str) -> Any:
    """Return the class of a plugin."""
    if name not in (known := names(kind)):
        raise UnknownPlugin(f"unknown {kind} {name!r}; choose from {', '.join(known)}")
    return driver.DriverManager(f"nova_diskanti.{kind}s", name).driver
