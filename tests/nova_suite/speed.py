"""Takes out of Nova's fixtures the work and the waits that no test looks at."""

import functools
import gc
import itertools
import logging
import os
import threading
import time
import types

from nova.api import wsgi
from nova.api.openstack.compute import routes
from nova.tests import fixtures
from oslo_messaging._drivers import impl_fake

from tests.functional import caches


class Collector:
    """Collects garbage only between tests, and seldom looks at older objects."""

    def __init__(self):
        self._tests = itertools.count(1)
        gc.disable()
        gc.freeze()

    def after_test(self):
        if next(self._tests) % 30 == 0:
            gc.unfreeze()
        gc.collect()
        gc.freeze()


def install(monkeypatch):
    caches.install(monkeypatch)
    _build_one_router_for_each_api(monkeypatch)
    _drop_debug_records_early(monkeypatch)
    _deliver_messages_at_once(monkeypatch)


def _build_one_router_for_each_api(monkeypatch):
    """Each pipeline of ``api-paste.ini`` would build all the controllers again."""
    load = wsgi.Loader.load_app

    def load_app(loader, name):
        router = functools.cache(routes.APIRouterV21)
        with monkeypatch.context() as loading:
            loading.setattr(routes.APIRouterV21, "factory", lambda *_, **__: router())
            return load(loader, name)

    monkeypatch.setattr(wsgi.Loader, "load_app", load_app)


def _drop_debug_records_early(monkeypatch):
    """The fixture formats each one only to throw it away."""
    set_up = fixtures.StandardLogging.setUp

    def quiet(fixture):
        set_up(fixture)
        if not os.environ.get("OS_DEBUG"):
            logging.getLogger().setLevel(logging.INFO)

    # A test of the weighers reads these.
    logging.getLogger("nova.weights").setLevel(logging.DEBUG)
    monkeypatch.setattr(fixtures.StandardLogging, "setUp", quiet)


def _deliver_messages_at_once(monkeypatch):
    """The in-memory bus would sleep up to 50 ms before each delivery and each stop."""
    news = threading.Condition()

    def sleep(seconds):
        with news:
            news.wait(seconds)

    def waking(method):
        def wake(*args, **kwargs):
            method(*args, **kwargs)
            with news:
                news.notify_all()

        return wake

    clock = types.SimpleNamespace(time=time.time, sleep=sleep)
    monkeypatch.setattr(impl_fake, "time", clock)
    for owner, name in (
        (impl_fake.FakeExchange, "deliver_message"),
        (impl_fake.FakeListener, "stop"),
    ):
        monkeypatch.setattr(owner, name, waking(getattr(owner, name)))
