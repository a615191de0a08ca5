"""Runs one of Nova's tests, on our scheduler or on the stock one."""

import copy
import functools
import logging
import os
import sys
import time
import unittest
import warnings

from nova import objects, service
from nova.conf import paths
from nova.scheduler.manager import SchedulerManager
from nova.tests.fixtures import SingleCellSimple

from nova_diskanti.scheduler import manager, worker

from . import speed
from .results import Attempt


class _SharedWorker:
    """One real solver process for all tests, as each would take a second to start."""

    def __init__(self):
        self.process = worker.Worker(None)
        self.process.start()
        self.plans, self.failures = 0, []

    def start(self):
        pass

    def stop(self):
        pass

    def solve(self, job, grace):
        try:
            plan = self.process.solve(job, grace)
        except worker.WorkerFailed as error:
            self.failures.append(f"The solver gave no plan: {error}")
            raise
        self.plans += 1
        return plan


class Harness:
    """Changes the whole process, through ``monkeypatch``."""

    def __init__(self, monkeypatch):
        self._worker = _SharedWorker()
        self._managers = []
        monkeypatch.setattr(manager, "Worker", lambda cache_dir: self._worker)
        self._watch_services(monkeypatch)
        # The tests look for etc/nova/ beside the package. The wheel puts it here.
        monkeypatch.setattr(
            paths, "state_path_def", functools.partial(os.path.join, sys.prefix)
        )
        _leave_unscheduled_builds_unmapped(monkeypatch)
        speed.install(monkeypatch)
        # Nova's thread pools still log after a test's own capture has ended.
        monkeypatch.setattr(logging.getLogger(), "handlers", [logging.NullHandler()])
        # Each test turns Nova's deprecation warnings back on.
        monkeypatch.setattr(warnings, "showwarning", lambda *args, **kwargs: None)
        self._collector = speed.Collector()

    def close(self):
        self._worker.process.stop()

    def _watch_services(self, monkeypatch):
        start = service.Service.start

        def watched(started):
            if started.binary == "nova-scheduler":
                self._managers.append(type(started.manager))
            return start(started)

        monkeypatch.setattr(service.Service, "start", watched)

    def run(self, case, *, stock):
        wanted = SchedulerManager if stock else manager.DiskantiManager
        path = f"{wanted.__module__}.{wanted.__name__}"
        service.SERVICE_MANAGERS["nova-scheduler"] = path
        self._managers, self._worker.plans, self._worker.failures = [], 0, []
        result, started = unittest.TestResult(), time.process_time()
        copy.copy(case).run(result)
        self._collector.after_test()
        errors = [text for _, text in result.errors + result.failures]
        errors += ["Nova expects it to fail." for _ in result.unexpectedSuccesses]
        errors += [
            f"The scheduler was {each.__name__}, not {wanted.__name__}."
            for each in self._managers
            if each is not wanted
        ]
        return Attempt(
            error="\n".join(errors + self._worker.failures),
            skipped=bool(result.skipped),
            schedulers=len(self._managers),
            plans=self._worker.plans,
            seconds=time.process_time() - started,
        )


def _leave_unscheduled_builds_unmapped(monkeypatch):
    """The API samples' fixture gives every instance a cell, even before it has a host.

    In a real database only a build that has ended has one, so we would drop it.
    """
    mappings = SingleCellSimple._fake_instancemapping_get_uuids

    def truthful(fixture, *args):
        *_, context, _ = args
        builds = objects.BuildRequestList.get_all(context.elevated())
        waiting = {build.instance_uuid for build in builds}
        return [
            {**each, "cell_id": None, "cell_mapping": None}
            if each["instance_uuid"] in waiting
            else each
            for each in mappings(fixture, *args)
        ]

    monkeypatch.setattr(SingleCellSimple, "_fake_instancemapping_get_uuids", truthful)
