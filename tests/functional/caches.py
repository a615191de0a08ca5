"""Keeps what Nova and Placement would work out anew for every cloud or request.

Each is a pure function of its input, so no test can tell, but for the time.
"""

import jsonschema
import sqlalchemy
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite as SQLite


def install(monkeypatch):
    _share_compiled_sql(monkeypatch)
    _check_each_schema_once(monkeypatch)


def _share_compiled_sql(monkeypatch):
    """Each cloud has new engines, whose caches are keyed by their own dialect."""
    shared = sqlalchemy.util.LRUCache(5000)
    cache = property(lambda engine: shared, lambda engine, own: None)
    monkeypatch.setattr(sqlalchemy.Engine, "_compiled_cache", cache, raising=False)
    monkeypatch.setattr(SQLite, "__eq__", lambda a, b: type(a) is type(b))
    monkeypatch.setattr(SQLite, "__hash__", lambda dialect: 0)


def _check_each_schema_once(monkeypatch):
    """Placement validates its own schema before each request's body."""
    validator, checked = jsonschema.Draft202012Validator, set()
    check = validator.check_schema

    def once(schema):
        if (key := repr(schema)) not in checked:
            check(schema)
            checked.add(key)

    monkeypatch.setattr(validator, "check_schema", staticmethod(once))
