"""Finds the installed Nova's functional tests that can start a scheduler."""

import functools
import inspect
import sys
import unittest
from pathlib import Path

import nova.tests.functional
import testscenarios

_PACKAGE = nova.tests.functional


def cases():
    """Return the tests by name, with one for each of a test's scenarios."""
    folder, loader = Path(_PACKAGE.__file__).parent, unittest.TestLoader()
    suite = loader.discover(str(folder), top_level_dir=str(folder.parents[2]))
    if loader.errors:
        raise ImportError("\n".join(loader.errors))
    return {
        case.id().removeprefix(f"{_PACKAGE.__name__}."): case
        for case in testscenarios.generate_scenarios(suite)
        if _may_start_scheduler(case)
    }


def _may_start_scheduler(case):
    """Say whether the module of the test's class, or of a base, has such a call."""
    return any(_has_call(base.__module__) for base in type(case).__mro__)


@functools.cache
def _has_call(module):
    if not module.startswith("nova.tests."):
        return False
    return "start_service('scheduler'" in inspect.getsource(sys.modules[module])
