"""Faults at any write to Placement, and the search that tries each at each write."""

import contextlib
import copy
import itertools
import os
import threading

import oslo_messaging as messaging
from keystoneauth1 import exceptions as keystone

from .probes import intercept

#: Without this, each write gets one fault, and the faults take turns.
EVERY_FAULT = bool(os.environ.get("DISKANTI_EVERY_FAULT"))


class Killed(BaseException):
    """Ends a process as a kill would: no ``except Exception`` clause runs."""


def resent(send):
    """Applied, but the answer is lost, and ``connect_retries`` sends it again."""
    send()
    return send()


def unanswered(send):
    send()
    raise keystone.ConnectFailure()


def dropped(send):
    raise keystone.ConnectFailure()


def killed_before(send):
    raise Killed


def killed_after(send):
    send()
    raise Killed


FAULTS = (resent, killed_after, unanswered, killed_before, dropped)


class Writes:
    """Numbers the writes made within ``watched()``, and applies a plan of faults."""

    def __init__(self, cloud):
        self._thread = threading.local()
        self.start({})
        for method in ("post", "put", "delete"):
            intercept(cloud, method, "/", self._write)

    def start(self, plan):
        self.plan, self.count, self.killed = plan, 0, False

    @contextlib.contextmanager
    def watched(self):
        self._thread.watched = True
        try:
            yield
        except Killed:
            self.killed = True
            raise messaging.MessagingTimeout("killed") from None
        finally:
            self._thread.watched = False

    def watch_scheduler(self, cloud):
        """Run the scheduler in its caller's thread, which a kill then times out."""

        def call(api, context, spec, uuids, return_objects, return_alternates):
            with self.watched():
                return cloud.scheduler.manager.select_destinations(
                    context,
                    spec_obj=copy.deepcopy(spec),
                    instance_uuids=uuids,
                    return_objects=return_objects,
                    return_alternates=return_alternates,
                )

        target = "nova.scheduler.rpcapi.SchedulerAPI.select_destinations"
        cloud.runtime.stub_out(target, call)

    def _write(self, send, *body):
        if not getattr(self._thread, "watched", False):
            return send()
        fault, self.count = self.plan.get(self.count), self.count + 1
        return fault(send) if fault else send()


def explore(writes, run, turn, twice):
    """Call ``run`` with a fault at each write that it makes; return how often.

    A first write that is unanswered brings out those that take a claim back. With
    ``twice``, each write that follows one gets its faults too.
    """
    turns = itertools.islice(itertools.cycle(FAULTS), turn, None)
    counts = {}

    def attempt(*plan):
        """Return how many writes a run makes under these faults."""
        if plan not in counts:
            writes.start(dict(plan))
            try:
                run()
            except Exception as error:
                error.add_note(f"Faults: {[(n, f.__name__) for n, f in plan]}")
                raise
            assert all(n < writes.count for n, _ in plan), "a fault was not reached"
            counts[plan] = writes.count
        return counts[plan]

    # Without every fault, the run that counts the writes has a fault of its own.
    bases = [()] if EVERY_FAULT else []
    if twice:
        bases.append(((0, unanswered),))
    if not EVERY_FAULT:
        attempt((0, next(turns)))
    for base in bases:
        for index in range(len(base), attempt(*base)):
            for fault in FAULTS if EVERY_FAULT else [next(turns)]:
                attempt(*base, (index, fault))
    return len(counts)
