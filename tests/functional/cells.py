"""A cell whose database fails, or never answers."""

import contextlib
import threading
from unittest import mock

from nova.db.main import api as db
from oslo_db import exception


@contextlib.contextmanager
def down(cloud, name, hang=False):
    """Fail every query to a cell: at once, or with ``hang`` when the block ends."""
    cell, real = cloud.runtime.cell_mappings[name].uuid, db.get_context_manager
    over = threading.Event()

    def get_context_manager(context):
        if getattr(context, "cell_uuid", None) != cell:
            return real(context)
        if hang:
            assert over.wait(60), "the query was waited for"
        raise exception.DBConnectionError

    with mock.patch.object(db, "get_context_manager", get_context_manager):
        try:
            yield
        finally:
            over.set()
