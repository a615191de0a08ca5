"""Listing configurations, and caching the lists."""

import dataclasses
import itertools
import os

import numpy as np
import pytest

from nova_diskanti import engine
from nova_diskanti.engine.configurations import listing
from nova_diskanti.model import Flavor, Host, Problem, Request
from tests.unit import cases

FLAVORS = {
    "big": Flavor("big", 1, 1024, (300,)),
    "small": Flavor("small", 1, 1024, (200,)),
}
HOST = Host("a", 16, 65536, (600, 600))


def counts(problem, catalog):
    found = engine.precompute(problem, catalog, engine.Stop())
    return {names[0]: count for names, count in found}


def count(directory, flavors=FLAVORS, host=HOST):
    return counts(Problem(flavors, {"a": host}), engine.Catalog(directory))["a"]


@pytest.fixture
def listings(monkeypatch):
    """One entry for each list that is worked out and not looked up."""
    calls, real = [], listing._list
    monkeypatch.setattr(listing, "_list", lambda *a: calls.append(a) or real(*a))
    return calls


def test_the_papers_hosts_have_the_known_numbers_of_configurations():
    problem = cases.read("paper/exp7")
    found = counts(problem, engine.Catalog())
    known = {"s1": 10, "s2": 36, "s3": 174, "s4": 174, "m1": 274, "m2": 1969}
    known |= {"m3": 4447, "m4": 4447, "m5": 3199, "l2": 548}
    # The known numbers count the empty configuration.
    assert {name: found[f"{name}-1"] + 1 for name in known} == known


def test_the_drive_check_is_exact():
    # With 0 to 4 big disks there is room for 6, 4, 3, 1 and 0 small ones.
    assert count(None) == 7 + 5 + 4 + 2 + 1 - 1


def test_a_list_is_made_once_for_a_process(listings):
    catalog, problem = engine.Catalog(), Problem(FLAVORS, {"a": HOST})
    assert counts(problem, catalog) == counts(problem, catalog)
    assert len(listings) == 1


@pytest.mark.parametrize("driver", ["comb", "f2"])
def test_a_precomputed_list_serves_any_requests(tmp_path, listings, driver):
    count(tmp_path)
    hosts = {name: dataclasses.replace(HOST, name=name) for name in "ab"}
    problem = Problem(FLAVORS, hosts, requests=(Request("big", 2), Request("small", 3)))
    catalog = engine.Catalog(tmp_path)
    plan = engine.solve(problem, engine.Stop(30), driver=driver, catalog=catalog)
    assert plan.cost == 1
    assert len(listings) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"host": dataclasses.replace(HOST, disks_gb=(700, 500))},
        {"host": dataclasses.replace(HOST, vcpus=3)},
        {"host": dataclasses.replace(HOST, flavors=frozenset({"big"}))},
        {"flavors": {**FLAVORS, "big": Flavor("big", 1, 1024, (150, 150))}},
        {"flavors": {**FLAVORS, "big": Flavor("big", 1, 40000, (300,))}},
    ],
)
def test_a_change_reads_no_stale_entry(tmp_path, listings, change):
    count(tmp_path)
    cached = count(tmp_path, **change)
    assert len(listings) == 2
    assert cached == count(None, **change)


def test_lists_for_other_classes_or_dedication_are_kept_apart(tmp_path):
    def variant(disk_class, dedicated, drive_classes, used):
        big = dataclasses.replace(
            FLAVORS["big"], classes=(disk_class,), dedicated=frozenset(dedicated)
        )
        host = dataclasses.replace(
            HOST, classes=drive_classes, used_drives=frozenset(used)
        )
        return {"flavors": {**FLAVORS, "big": big}, "host": host}

    drives = [("ssd", "ssd"), ("ssd", "hdd"), ("hdd", "hdd")]
    choices = itertools.product([None, "ssd"], [(), (0,)], drives, [(), (0,)])
    variants = list(itertools.starmap(variant, choices))
    fresh = [count(None, **one) for one in variants]
    assert [count(tmp_path, **one) for one in variants] == fresh
    assert len(set(fresh)) == 5


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-1],
        lambda data: data[:50] + bytes([data[50] ^ 1]) + data[51:],
    ],
)
def test_a_damaged_entry_is_rebuilt(tmp_path, damage):
    expected = count(tmp_path)
    [entry] = tmp_path.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(damage(whole))
    assert count(tmp_path) == expected
    assert entry.read_bytes() == whole


def test_a_directory_that_cannot_be_made_costs_only_speed(tmp_path):
    (tmp_path / "file").touch()
    catalog = engine.Catalog(tmp_path / "file" / "cache")
    assert counts(Problem(FLAVORS, {"a": HOST}), catalog) == {"a": count(None)}
    assert isinstance(catalog.failure, OSError)


def test_the_list_of_a_host_in_use_is_not_written_to_disk(tmp_path, listings):
    hosts = {"a": dataclasses.replace(HOST, occupied=True)}
    problem = Problem(FLAVORS, hosts, requests=(Request("big"),))
    engine.solve(problem, engine.Stop(), driver="f2", catalog=engine.Catalog(tmp_path))
    assert listings
    assert not list(tmp_path.iterdir())


def test_the_least_recently_used_files_are_deleted_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("nova_diskanti.engine.configurations.catalog._MAX_ENTRIES", 4)
    for inputs in range(4):
        engine.Catalog(tmp_path).put(inputs, np.ones((1, 1), int), persist=True)
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    for inputs in (0, 1, 3):
        engine.Catalog(tmp_path).get(inputs)
    engine.Catalog(tmp_path).put(4, np.ones((1, 1), int), persist=True)
    assert [n for n in range(5) if engine.Catalog(tmp_path).get(n) is None] == [2]
