"""Reading a JSON or YAML file, in any common encoding, as mappings and lists.

No parser guesses at types here. YAML would read the host ``no`` as false and
``1.10`` as 1.1, so scalars stay as they were typed until a field asks for a
number or a name.
"""

import json
import logging
import os
import re
import sys
from typing import Any

from nova_diskanti.exception import InvalidProblem
from nova_diskanti.files import yaml_text
from nova_diskanti.files.parsing import TOO_DEEP, mapping, syntax_error

LOG = logging.getLogger(__name__)

MAX_BYTES = 256 * 2**20

#: Lines that mean nothing in either language: Markdown fences and // comments.
_PASTED = re.compile(r"^(?:```\w* *$|[ \t]*+//.*)", re.MULTILINE)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the content of a YAML or JSON file. ``-`` is standard input."""
    text = _PASTED.sub("", _decode(_read(path)))
    try:
        return json.loads(
            text, object_pairs_hook=mapping, parse_float=str, parse_constant=str
        )
    except RecursionError:
        raise InvalidProblem(TOO_DEEP) from None
    except ValueError as error:
        json_error = error

    # JSON with a trailing comma or a # comment is still YAML. Worse damage is
    # better described by the parser of the language that was meant.
    try:
        # Text copied from a web page has no-break spaces that look like spaces.
        return yaml_text.parse(text.replace("\xa0", " "))
    except InvalidProblem:
        if isinstance(json_error, json.JSONDecodeError) and re.match(r'\s*{\s*"', text):
            line, column = json_error.lineno, json_error.colno
            raise syntax_error(text, line, column, json_error.msg) from None
        raise


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        if path == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InvalidProblem(f"cannot read it: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InvalidProblem(f"the file is over the limit of {MAX_BYTES >> 20} MB")
    return data


def _decode(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8") or b"\0" in data:
            raise InvalidProblem("this is not text; save it as UTF-8") from None
        LOG.warning(
            "the file is not UTF-8; reading it as Windows-1252. If names come out "
            "wrong, save it as UTF-8"
        )
        text = "".join(map(_decode_run, re.split(rb"([\x80-\xff]+)", data)))
    # Some Windows tools still end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_run(run: bytes) -> str:
    """Decode bytes outside ASCII run by run, as the rest of the file may be UTF-8.

    Code pages agree on ASCII, so a wrong guess can only misspell a name, and does
    so the same way wherever the name stands.
    """
    try:
        return run.decode()
    except UnicodeDecodeError:
        return run.decode("cp1252", "backslashreplace")
