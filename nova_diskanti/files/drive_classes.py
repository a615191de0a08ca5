"""Telling a misspelt drive class from one that the cloud merely lacks.

A class that some drive has is never misspelt, nor is one that the file declares.
"""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping

from nova_diskanti.files.fields import InvalidValue
from nova_diskanti.model import Flavor, Host

LOG = logging.getLogger(__name__)

#: The classes that a host finds by itself.
_USUAL = ("nvme", "ssd", "hdd")
_DECLARE = "If it is spelt as you meant, add it to the top-level list 'classes'"


def check_spelling(
    flavors: Mapping[str, Flavor], hosts: Mapping[str, Host], declared: Iterable[str]
) -> None:
    """Raise InvalidValue where a typing error leaves a disk with no drive."""
    wanted = {
        name: f"flavors.{flavor.name}.disks[{k}]"
        for flavor in reversed(list(flavors.values()))
        for k, name in enumerate(flavor.classes)
        if name
    }
    if not wanted:
        return
    offered = {
        name: host.name
        for host in reversed(list(hosts.values()))
        for name in host.classes
        if name
    }
    right = dict.fromkeys((*_USUAL, *declared))
    for name in sorted(wanted.keys() - offered.keys() - right.keys()):
        if meant := _meant(name, [*sorted(offered), *right]):
            raise InvalidValue(
                f"no drive has the class {name!r}, which looks misspelt; "
                f"did you mean {meant!r}? {_DECLARE}",
                wanted[name],
            )
    for name in sorted(offered.keys() - wanted.keys() - right.keys()):
        if meant := _meant(name, sorted(wanted, key=offered.__contains__)):
            what = (
                f"host {offered[name]!r} has a drive of class {name!r}, which looks "
                f"misspelt; did you mean {meant!r}? {_DECLARE}"
            )
            if meant not in offered:
                raise InvalidValue(what, "hosts")
            LOG.warning("%s", what)


def _meant(name: str, known: Iterable[str]) -> str | None:
    return next((other for other in known if _is_typing_error(name, other)), None)


def _is_typing_error(one: str, other: str) -> bool:
    """Return whether two names differ only in case, punctuation or one mistyped letter.

    Names of different classes often differ in a number, as tier1 and tier2, or in the
    first letter of a word, as ssd-tlc and ssd-qlc. Those are not typing errors.
    """
    folded = (unicodedata.normalize("NFKC", name).casefold() for name in (one, other))
    ours, theirs = (re.findall(r"[^\W\d_]+|\d+", name) for name in folded)
    if ours and "".join(ours) == "".join(theirs):
        return True
    if len(ours) != len(theirs):
        return False
    different = [(a, b) for a, b in zip(ours, theirs, strict=True) if a != b]
    return len(different) == 1 and _one_letter_apart(*different[0])


def _one_letter_apart(a: str, b: str) -> bool:
    if not (a + b).isalpha() or max(len(a), len(b)) < 3:
        return False
    same = next(k for k in range(len(a) + 1) if a[k : k + 1] != b[k : k + 1])
    a, b = a[same:], b[same:]
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    return swapped or a[1:] == b or a == b[1:] or (same > 0 and a[1:] == b[1:])
