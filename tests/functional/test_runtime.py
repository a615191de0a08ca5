"""The embedded cloud's own scaffolding."""

import sqlalchemy
from nova.db.api import api as api_db


def test_transactions_reuse_their_connections(cloud):
    """Opening one for each makes SQLite refuse a write now and then."""
    opened = []
    sqlalchemy.event.listen(api_db.get_engine(), "connect", lambda *_: opened.append(1))

    for _ in range(100):
        assert cloud.runtime.at_rest()

    assert len(opened) <= 20, "more than the pool keeps"
