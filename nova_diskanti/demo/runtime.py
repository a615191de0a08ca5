"""Nova's own test scaffolding, adapted to run outside a test runner.

Nova ships its SQLite databases, in-memory message bus and stand-ins for
Glance, Neutron and Cinder as fixtures of a ``TestCase``. This is the only
module that depends on that.
"""

import contextlib
import logging
import os
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import fixtures
import sqlalchemy
from nova import context as nova_context
from nova import test
from nova.db.api import api as api_db
from nova.tests import fixtures as nova_fixtures
from nova.tests.functional import fixtures as functional_fixtures

_UNSCHEDULED = sqlalchemy.text("SELECT 1 FROM build_requests")
# A cross-cell resize leaves a hidden copy that keeps its last task state.
# A deletion ends its task before it deletes the allocations and then the record.
# An evacuation ends its task before it records the new host.
_CHANGING = sqlalchemy.text(
    "SELECT 1 FROM instances WHERE deleted = 0 AND NOT hidden"
    " AND (vm_state IN ('building', 'deleted') OR task_state IS NOT NULL)"
    " UNION ALL SELECT 1 FROM migrations WHERE deleted = 0"
    " AND migration_type = 'evacuation' AND status = 'pre-migrating'"
)


def quiet_workers() -> fixtures.Fixture:
    """Let idle worker threads sleep, while the result is in use as a context.

    Nova's tests wake each 100 times a second, which only a teardown gains from.
    """
    return fixtures.MonkeyPatch("futurist._thread.ThreadWorker.MAX_IDLE_FOR", 0.2)


def _pooled_connections(stack: contextlib.ExitStack) -> fixtures.Fixture:
    """Keep connections to SQLite files open until ``stack`` closes.

    oslo.db opens one for each transaction. The last to close removes the
    write-ahead log, and while the next makes it anew, a writer can fail with
    "database is locked". Each also reads the whole schema again.
    """
    create_engine = sqlalchemy.create_engine

    def create(url: sqlalchemy.URL, **options: Any) -> sqlalchemy.Engine:
        if options.get("poolclass") is not sqlalchemy.NullPool:
            return create_engine(url, **options)
        options.update(poolclass=sqlalchemy.QueuePool, pool_size=20, max_overflow=-1)
        engine = create_engine(url, **options)
        stack.callback(engine.dispose)
        return engine

    return fixtures.MonkeyPatch("sqlalchemy.create_engine", create)


class _ConcurrentCells(nova_fixtures.CellDatabases):
    """Cell databases chosen by the request context alone, as in production.

    Nova's fixture also switches a global under a lock, which a burst of
    requests turns into retries that sleep for seconds.
    """

    def _wrap_target_cell(self, context: Any, cell_mapping: Any) -> Any:
        return self._real_target_cell(context, cell_mapping)

    def _wrap_get_context_manager(self, context: Any) -> Any:
        return getattr(context, "db_connection", None) or self._default_ctxt_mgr


class Runtime(test.TestCase):
    """Databases, message bus, Placement and the compute API; no services yet."""

    __test__ = False
    REQUIRES_LOCKING = True

    def __init__(self, cells: int, stack: contextlib.ExitStack) -> None:
        """Prepare a runtime that closing ``stack`` tears down."""
        super().__init__("start")
        self.NUMBER_OF_CELLS = cells
        self._stack = stack

    def addCleanup(self, function: Callable[..., Any], *args: Any, **kw: Any) -> None:
        self._stack.callback(function, *args, **kw)

    def _clear_attrs(self) -> None:
        """Keep the attributes: the log is still read after the teardown."""

    def start(self) -> None:
        """Create the databases and Placement, with Nova's default options."""
        paste = os.path.join(sys.prefix, "etc", "nova", "api-paste.ini")
        self.flags(api_paste_config=paste, group="wsgi")
        # Nova's thread pools still log after its own capture has ended.
        self._stack.enter_context(fixtures.LogHandler(logging.NullHandler()))
        self._stack.enter_context(_pooled_connections(self._stack))
        with mock.patch.multiple(
            nova_fixtures,
            CellDatabases=_ConcurrentCells,
            # It forbids calls such as os.uname(), which solvers make on import.
            GenericPoisonFixture=fixtures.Fixture,
        ):
            self.setUp()
        if not os.environ.get("OS_DEBUG"):
            # The fixture formats every debug record only to throw it away.
            logging.getLogger().setLevel(logging.INFO)
        # Nova's tests turn this weigher off; a real cloud has it on.
        self.reset_flags("build_failure_weight_multiplier", group="filter_scheduler")
        self.flags(transport_url=self.cell_mappings["cell1"].transport_url)

        self.policy = self.useFixture(nova_fixtures.RealPolicyFixture())
        self.useFixture(nova_fixtures.AllServicesCurrent())
        self.glance = self.useFixture(nova_fixtures.GlanceFixture(self))
        self.neutron = self.useFixture(nova_fixtures.NeutronFixture(self))
        self.cinder = self.useFixture(nova_fixtures.CinderFixture(self))
        self.notifier = self.useFixture(nova_fixtures.NotificationFixture(self))
        self.placement = self.useFixture(functional_fixtures.PlacementFixture())

    def start_api(self) -> Any:
        """Start the compute API and return an administrator's client for it."""
        client = self.useFixture(nova_fixtures.OSAPIFixture()).admin_api
        client.microversion = "latest"
        return client

    def at_rest(self) -> bool:
        """Say whether no server is being built or changed.

        Polling the API instead would take the CPU from the work it waits for.
        """
        admin = nova_context.get_admin_context()
        # In this order: an instance exists before its build request is deleted.
        with api_db.context_manager.reader.using(admin) as session:
            if session.scalar(_UNSCHEDULED):
                return False
        for mapping in self.cell_mappings.values():
            with (
                nova_context.target_cell(admin, mapping) as cell,
                cell.db_connection.reader.using(cell) as session,
            ):
                if session.scalar(_CHANGING):
                    return False
        return True
