"""What a check finds, and the row of the report that its findings make."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from oslo_config import cfg
from oslo_upgradecheck.upgradecheck import Code, Result

from nova_diskanti.exception import DiskantiError
from nova_diskanti.files.text import printable

_MOST_SHOWN = 20


class Finding(NamedTuple):
    code: Code
    text: str


def failure(text: str) -> Finding:
    return Finding(Code.FAILURE, text)


def warning(text: str) -> Finding:
    return Finding(Code.WARNING, text)


def note(text: str) -> Finding:
    return Finding(Code.SUCCESS, text)


def result(findings: Iterable[Finding]) -> Result:
    """Run a check, and give its worst findings first. An error is one more of them."""
    found = []
    try:
        for finding in findings:
            found.append(finding)
    except Exception as error:
        found.append(failure(f"Cannot check: {cause(error)}."))
    found.sort(key=lambda finding: -finding.code)
    texts = [finding.text for finding in found[:_MOST_SHOWN]]
    if more := len(found) - len(texts):
        texts.append(f"There are {more:,} more.")
    code = found[0].code if found else Code.SUCCESS
    return Result(code, printable(" ".join(texts)) or None)


def cause(error: BaseException) -> str:
    """Return an error as a clause, without the SQL or traceback that may follow."""
    line = str(error).strip().partition("\n")[0].rstrip(".")
    if isinstance(error, DiskantiError):
        return line
    if isinstance(error, cfg.ConfigFileValueError):
        return re.sub(r"LocationInfo\(.*detail='(.*?)'\)", r"\1", line)
    return f"{type(error).__name__}: {line}" if line else type(error).__name__
