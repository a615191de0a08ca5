"""What the JSON and the YAML reader share: limits, repeated keys and errors."""

from typing import Any

from nova_diskanti.exception import InvalidProblem

MAX_DEPTH = 20
TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep; a problem needs only 5"

#: The value of a key that is given twice. The field's reader reports it, because
#: only that knows the path to the key.
REPEATED = object()


def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dict in which a repeated key has ``REPEATED``."""
    result = dict(pairs)
    if len(result) < len(pairs):
        result = {}
        for key, value in pairs:
            result[key] = REPEATED if key in result else value
    return result


def syntax_error(text: str, line: int, column: int, what: str) -> InvalidProblem:
    """Return an error that quotes the text at a place, counted from 1."""
    row = "".join(text.split("\n")[line - 1 : line])
    excerpt = row[max(0, column - 30) : column + 30]
    near = f"near {excerpt.strip()!r}" if excerpt.strip() else "at the end"
    hint = "indent with spaces, not tabs"
    if "\t" not in excerpt:
        hint = "check the indentation, commas, quotes and brackets there"
    return InvalidProblem(f"line {line}, column {column}, {near}: {what}; {hint}")
