"""Knowing when a cloud's services have nothing left to do."""

import contextlib
import itertools
import threading
from unittest import mock

import oslo_messaging
from nova.compute.claims import Claim
from nova.compute.manager import ComputeManager
from oslo_messaging.rpc.dispatcher import RPCDispatcher
from oslo_messaging.transport import Transport

from nova_diskanti.compute.background import THREAD_NAME


class Killed(BaseException):
    """Ends an operation as a kill would: no ``except Exception`` clause runs."""


class Activity:
    def __init__(self, stack):
        self._open, self._ids = set(), itertools.count()
        send, dispatch = Transport._send, RPCDispatcher.dispatch

        def sent(transport, target, context, message, *args, **kwargs):
            if not target.fanout:
                message["activity"] = next(self._ids)
                self._open.add(message["activity"])
            return send(transport, target, context, message, *args, **kwargs)

        def served(server, incoming):
            try:
                return dispatch(server, incoming)
            except Killed:
                # A caller need not wait out its timeout.
                raise oslo_messaging.MessagingTimeout("the service died") from None
            finally:
                self._open.discard(incoming.message.get("activity"))

        def unclaim(claim, kind, *rest, end=Claim.__exit__):
            return None if kind is Killed else end(claim, kind, *rest)

        stack.enter_context(mock.patch.object(Claim, "__exit__", unclaim))
        stack.enter_context(mock.patch.object(Transport, "_send", sent))
        stack.enter_context(mock.patch.object(RPCDispatcher, "dispatch", served))
        for name in ("_do_build_and_run_instance", "_do_live_migration"):
            counted = self._counted()(getattr(ComputeManager, name))
            stack.enter_context(mock.patch.object(ComputeManager, name, counted))

    @contextlib.contextmanager
    def _counted(self):
        self._open.add(own := next(self._ids))
        try:
            yield
        finally:
            self._open.discard(own)

    def nova_is_idle(self):
        return not self._open

    def is_idle(self):
        """Whether the driver's steps in the background have ended too."""
        threads = (thread.name for thread in threading.enumerate())
        return self.nova_is_idle() and THREAD_NAME not in threads and not self._open
