"""The drive arithmetic against trying every layout."""

import itertools

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

from nova_diskanti import engine
from nova_diskanti.engine.packing import drives
from nova_diskanti.model import Flavor, Group, Host, Policy, Problem, Request

seeded = hypothesis.settings(max_examples=300, derandomize=True, deadline=None)
disks = st.lists(st.integers(0, 6), max_size=3).map(lambda d: tuple(sorted(d)[::-1]))
hosts = st.lists(st.integers(-1, 12), min_size=1, max_size=4).map(
    lambda sizes: sorted(sizes)[::-1]
)


def valid(parts, layout, free):
    used = [[] for _ in free]
    for sizes, chosen in zip(parts, layout, strict=True):
        if len(set(chosen)) != len(sizes):
            return False
        for size, drive in zip(sizes, chosen, strict=True):
            used[drive].append(size)
    return all(sum(here) <= gb for here, gb in zip(used, free, strict=True) if here)


def fits(parts, free):
    each = [itertools.permutations(range(len(free)), len(part)) for part in parts]
    return any(valid(parts, layout, free) for layout in itertools.product(*each))


@seeded
@hypothesis.given(st.lists(disks, max_size=3).map(tuple), hosts)
def test_the_exact_check_finds_a_layout_if_there_is_one(parts, free):
    layout = drives.ExactCheck(10**6).arrange(parts, free)
    assert (layout is not None) == fits(parts, free)
    assert layout is None or valid(parts, layout, free)


@seeded
@hypothesis.given(disks, st.integers(1, 3), hosts)
def test_the_most_that_fit_is_never_too_low_and_exact_for_one(part, times, free):
    most = drives.max_units((part,), np.array([free]))[0]
    assert (most >= 1) == fits([part], free)
    assert most >= times or not fits([part] * times, free)


@seeded
@hypothesis.given(st.lists(disks, min_size=1, max_size=3), hosts)
def test_implied_resources_forbid_no_layout(parts, free):
    need, have = drives.implied_resources([(part,) for part in parts], np.array([free]))
    assert (need.sum(axis=0) <= have[0]).all() or not fits(parts, free)


@seeded
@hypothesis.given(st.lists(st.permutations(range(5)), max_size=8), st.integers(1, 5))
def test_counts_split_into_a_layout_for_each_instance(orders, width):
    def count(layouts):
        uses = np.zeros((width, 5), int)
        for layout in layouts:
            uses[range(width), layout[:width]] += 1
        return uses

    layouts = drives.split(count(orders), len(orders))
    assert all(len(set(layout)) == width for layout in layouts)
    assert (count(layouts) == count(orders)).all()


def test_the_exact_check_says_when_it_does_not_know():
    with pytest.raises(drives.Undecided):
        drives.ExactCheck(3).arrange(((3,), (3,), (2,), (2,), (2,)), [6, 6])


def test_first_fit_lets_members_of_an_affinity_group_share_a_drive():
    problem = Problem(
        {"f": Flavor("f", 1, 1, (10,))},
        {"a": Host("a", 2, 2, (20,))},
        {"g": Group("g", Policy.AFFINITY)},
        requests=(Request("f", 2, "g"),),
    )
    plan = engine.solve(problem, engine.Stop(0))
    assert [placement.disks for placement in plan.placements] == [(0,), (0,)]
