"""YAML as mappings, lists, strings and None.

The tree is built from the parser's events. PyYAML's own loaders ignore a
repeated key, and the fast one overflows the C stack on deep nesting.
"""

from collections.abc import Iterator
from typing import Any

from nova_diskanti.exception import InvalidProblem
from nova_diskanti.files import parsing

MAX_ALIASED = 10_000_000

_END_EVENTS = ("SequenceEndEvent", "MappingEndEvent")
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})


def parse(text: str) -> Any:
    import yaml  # slow to import, and a JSON file never needs it

    try:
        events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        tree = _Tree(events)
        found = [
            tree.value(next(events), 0)
            for event in events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line, column = (mark.line + 1, mark.column + 1) if mark else (1, 1)
        raise parsing.syntax_error(text, line, column, str(error.problem)) from None
    except (yaml.YAMLError, UnicodeError) as error:
        what = " ".join(str(error).split())
        raise InvalidProblem(f"{what}; save the file as plain text") from None
    found = [content for content in found if content is not None]
    if len(found) > 1:
        raise InvalidProblem(f"{len(found)} documents; remove the '---' between them")
    return found[0] if found else None


class _Tree:
    """An alias shares its anchor's value, but counts as all the values in that."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._written = self._aliased = 0

    def value(self, event: Any, depth: int) -> Any:
        result: Any
        before = self._written + self._aliased
        self._written += 1
        kind = type(event).__name__
        if kind == "ScalarEvent":
            result = None if event.value in _NULLS and not event.style else event.value
        elif kind == "AliasEvent":
            return self._alias(event)
        elif depth >= parsing.MAX_DEPTH:
            raise _error(event, parsing.TOO_DEEP)
        elif kind == "SequenceStartEvent":
            result = [self.value(item, depth + 1) for item in self._members()]
        else:
            result = self._mapping(depth + 1)
        if event.anchor is not None:
            self._anchors[event.anchor] = result, self._written + self._aliased - before
        return result

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _error(event, f"*{event.anchor} has no &{event.anchor} before it")
        value, size = self._anchors[event.anchor]
        self._aliased += size
        if self._aliased > MAX_ALIASED:
            raise _error(event, f"aliases repeat over {MAX_ALIASED:,} values")
        return value

    def _members(self) -> Iterator[Any]:
        while type(event := next(self._events)).__name__ not in _END_EVENTS:
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        pairs = []
        merged: dict[str, Any] = {}
        for event in self._members():
            key = self.value(event, depth) or getattr(event, "value", None)
            if not isinstance(key, str):
                raise _error(event, "a key must be a name")
            value = self.value(next(self._events), depth)
            if key != "<<" or getattr(event, "style", None):
                pairs.append((key, value))
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise _error(event, "'<<' merges mappings only")
                merged = source | merged
        return merged | parsing.mapping(pairs)


def _error(event: Any, what: str) -> InvalidProblem:
    return InvalidProblem(f"line {event.start_mark.line + 1}: {what}")
