"""Typed values out of a document, or an error that says where and what to do.

Each reader takes a value and raises ``InvalidValue``. Each enclosing reader
adds its key to the error's path, so no path is built for valid values.
"""

import enum
import logging
import math
import re
import reprlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from nova_diskanti.exception import suggestion
from nova_diskanti.files.parsing import REPEATED

LOG = logging.getLogger(__name__)

T = TypeVar("T")
E = TypeVar("E", bound=enum.StrEnum)
Reader = Callable[[Any], T]

#: Sums of such numbers are still exact in the solvers' floating point.
MAX_NUMBER = 10**12

_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "on", "y", "1"), True),
    **dict.fromkeys(("false", "no", "off", "n", "0"), False),
}
_SHORT = reprlib.Repr()
_SHORT.maxlevel, _SHORT.maxstring = 1, 60


class InvalidValue(Exception):
    """A bad value, and the path to it from the value that was being read."""

    def __init__(self, what: str, place: str = "") -> None:
        super().__init__(what)
        self.place = place

    def inside(self, step: str) -> "InvalidValue":
        self.place = step + self.place
        return self


def unexpected(value: Any, wanted: str) -> InvalidValue:
    if value is REPEATED:
        return InvalidValue("this key is given twice; remove or rename one")
    found = "nothing" if value is None else _SHORT.repr(value)
    return InvalidValue(f"found {found}; give {wanted}")


def check_limit(count: int, what: str, limit: float, place: str = "") -> None:
    if count > limit:
        raise InvalidValue(f"{count:,} {what} are over the limit of {limit:,}", place)


def name(value: Any) -> str:
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, int):
        return str(value).lower()
    raise unexpected(value, "a name, in quotes if need be")


def number(value: Any) -> float:
    if type(value) is str:
        try:
            value = float(value)
        except ValueError:
            wanted = "a number such as 1920 or 2.5, with no unit or comma"
            raise unexpected(value, wanted) from None
        if value.is_integer() and abs(value) <= MAX_NUMBER:
            value = int(value)
    elif type(value) is not int:
        raise unexpected(value, "a number")
    if not 0 <= value <= MAX_NUMBER:
        wanted = "0 or more" if value < 0 else f"a number up to {MAX_NUMBER:,}"
        raise unexpected(value, wanted)
    return value


def capacity(value: Any) -> int:
    """Round down: allocation ratios leave fractions that no flavor can use."""
    return math.floor(number(value))


def whole(value: Any) -> int:
    result = number(value)
    if not isinstance(result, int):
        raise unexpected(result, f"a whole number, such as {math.ceil(result)}")
    return result


def positive(value: Any) -> int:
    if result := whole(value):
        return result
    raise unexpected(result, "1 or more")


def boolean(value: Any) -> bool:
    if isinstance(value, str | int):
        result = _BOOLEANS.get(str(value).strip().lower())
        if result is not None:
            return result
    raise unexpected(value, "true or false")


def one_of(choices: type[E]) -> Reader[E]:
    def read_choice(value: Any) -> E:
        try:
            return choices(re.sub(r"[ _]", "-", name(value).strip().lower()))
        except ValueError:
            *others, last = choices
            raise unexpected(value, f"{', '.join(others)} or {last}") from None

    return read_choice


def list_of(read: Reader[T], limit: float = math.inf) -> Reader[tuple[T, ...]]:
    def read_list(value: Any) -> tuple[T, ...]:
        if value == {}:
            return ()
        if not isinstance(value, list):
            raise unexpected(value, "a list: [a, b], or lines that start with '- '")
        check_limit(len(value), "entries", limit)
        result: list[T] = []
        try:
            for item in value:
                result.append(read(item))
        except InvalidValue as invalid:
            label = item.get("name") if isinstance(item, dict) else None
            label = f" ({label})" if label and isinstance(label, str) else ""
            raise invalid.inside(f"[{len(result)}]{label}") from None
        return tuple(result)

    return read_list


def named(read: Reader[T]) -> Reader[dict[str, T]]:
    """Return a reader of a mapping whose keys the user chooses."""

    def read_named(value: Any) -> dict[str, T]:
        if value == []:
            return {}
        if not isinstance(value, dict):
            raise unexpected(value, "a mapping with one 'name: value' for each")
        result = {}
        try:
            for key, item in value.items():
                result[name(key)] = read(item)
        except InvalidValue as invalid:
            raise invalid.inside(f".{key}") from None
        return result

    return read_named


def record(
    required: Mapping[str, Reader[Any]],
    optional: Mapping[str, Reader[Any]],
    warn_if_empty: Collection[str] = (),
) -> Reader[dict[str, Any]]:
    """Return a reader of a mapping with fixed keys. An empty value is absent."""
    readers = {**required, **optional}
    keys = ", ".join(readers)

    def read_record(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise unexpected(value, f"a mapping with the keys {keys}")
        result = {}
        for key, item in value.items():
            if key not in readers:
                hint = suggestion(key, readers)
                raise InvalidValue(f"unknown key {_SHORT.repr(key)}{hint}")
            try:
                if key in required or item not in (None, ""):
                    result[key] = readers[key](item)
                elif key in warn_if_empty or readers[key] in (number, whole, positive):
                    # Unlike an empty list, this may be a value deleted by mistake.
                    owner = value.get("name") or value.get("flavor")
                    of = f" of {_SHORT.repr(owner)}" if owner else ""
                    LOG.warning(
                        "%s%s is empty; using the default. Fill it in or remove it",
                        key,
                        of,
                    )
            except InvalidValue as invalid:
                raise invalid.inside(f".{key}") from None
        for key in required:
            if key not in result:
                raise InvalidValue(f"{key!r} is missing; add it")
        return result

    return read_record
