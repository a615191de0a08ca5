"""Keeps what Nova and Placement would work out anew for every cloud or request.

Each is a pure function of its input, so no test can tell, but for the time.
"""

import functools
import inspect

import jsonschema
import sqlalchemy
from oslo_config import cfg
from oslo_policy import policy
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite as SQLite


def install(monkeypatch):
    _share_compiled_sql(monkeypatch)
    _check_each_schema_once(monkeypatch)
    _keep_table_aliases(monkeypatch)
    _parse_each_policy_file_once(monkeypatch)
    _register_each_option_once(monkeypatch)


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


def _keep_table_aliases(monkeypatch):
    """Placement copies a table's columns into a new alias for each query."""
    alias, kept = sqlalchemy.alias, {}

    def once(table, name=None, flat=False):
        if name is None or not isinstance(table, sqlalchemy.Table):
            return alias(table, name, flat)
        # By line: SQLAlchemy would correlate a subquery that shared an alias.
        caller = inspect.currentframe().f_back
        key = caller.f_code, caller.f_lineno, table, name
        if key not in kept:
            new = alias(table, name, flat)
            new.c.keys()  # Filled on first use, which two threads must not share.
            kept[key] = new
        return kept[key]

    monkeypatch.setattr(sqlalchemy, "alias", once)


def _parse_each_policy_file_once(monkeypatch):
    parse = functools.cache(policy.parse_file_contents)
    monkeypatch.setattr(policy, "parse_file_contents", lambda data: dict(parse(data)))


def _register_each_option_once(monkeypatch):
    """Each RPC client registers its options again, which clears all cached values."""
    register = cfg.ConfigOpts.register_opts

    def once(conf, opts, group=None):
        opts = list(opts)
        holder = conf._groups.get(getattr(group, "name", group)) if group else conf
        known = {} if holder is None else holder._opts
        if not opts or any(known.get(o.dest, {}).get("opt") is not o for o in opts):
            register(conf, opts, group)

    monkeypatch.setattr(cfg.ConfigOpts, "register_opts", once)
