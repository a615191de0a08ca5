"""The drive arithmetic against trying every layout."""

import itertools

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

from nova_diskanti import engine
from nova_diskanti.engine.packing import drives, layouts, tags
from nova_diskanti.engine.packing.tags import TaggedDisk
from nova_diskanti.model import Flavor, Group, Host, Policy, Problem, Request

seeded = hypothesis.settings(max_examples=300, derandomize=True, deadline=None)
#: No class or one of two, each shared or dedicated; on a drive, in use or empty.
tag = st.sampled_from([0, 0, 0, 0, 1, 2, 2, 3, 4, 5])
disks = st.lists(st.builds(TaggedDisk, st.integers(0, 6), tag), max_size=3).map(tuple)
drive = st.tuples(st.integers(-1, 12), st.sampled_from([0, 1, 2, 3, 3, 3, 4, 5]))
hosts = st.lists(drive, min_size=1, max_size=4)


def valid(parts, layout, host):
    used = [[] for _ in host]
    for own, chosen in zip(parts, layout, strict=True):
        if len(set(chosen)) != len(own):
            return False
        for disk, drive in zip(own, chosen, strict=True):
            used[drive].append(disk)
    return all(
        sum(other.gb for other in here) <= gb
        and disk.tag // 2 in (0, tag // 2)
        and (not disk.tag % 2 or (tag % 2 and len(here) == 1))
        for here, (gb, tag) in zip(used, host, strict=True)
        for disk in here
    )


def fits(parts, host):
    each = [itertools.permutations(range(len(host)), len(part)) for part in parts]
    return any(valid(parts, layout, host) for layout in itertools.product(*each))


def arrays(host):
    return np.array([host]).transpose(2, 0, 1)


@seeded
@hypothesis.given(st.lists(disks, max_size=3).map(tuple), hosts)
def test_the_exact_check_finds_a_layout_if_there_is_one(parts, host):
    layout = layouts.ExactCheck(10**6).arrange(parts, *zip(*host, strict=True))
    assert (layout is not None) == fits(parts, host)
    assert layout is None or valid(parts, layout, host)


@seeded
@hypothesis.given(disks, st.integers(1, 3), hosts)
def test_the_most_that_fit_is_never_too_low_and_exact_for_one(part, times, host):
    [most] = tags.max_units((part,), *arrays(host))
    assert layouts.needs_matching(part) or (most >= 1) == fits([part], host)
    assert most >= times or not fits([part] * times, host)


@seeded
@hypothesis.given(st.lists(disks, min_size=1, max_size=3), hosts)
def test_implied_resources_forbid_no_layout(parts, host):
    need, have = tags.implied_resources([(part,) for part in parts], *arrays(host))
    assert (need.sum(axis=0) <= have[0]).all() or not fits(parts, host)


@seeded
@hypothesis.given(st.lists(st.permutations(range(5)), max_size=8), st.integers(1, 5))
def test_counts_split_into_a_layout_for_each_instance(orders, width):
    def count(found):
        uses = np.zeros((width, 5), int)
        for layout in found:
            uses[range(width), layout[:width]] += 1
        return uses

    found = drives.split(count(orders), len(orders))
    assert all(len(set(layout)) == width for layout in found)
    assert (count(found) == count(orders)).all()


def test_the_exact_check_says_when_it_does_not_know():
    parts = tuple((TaggedDisk(gb),) for gb in (3, 3, 2, 2, 2))
    with pytest.raises(layouts.Undecided):
        layouts.ExactCheck(3).arrange(parts, [6, 6], [0, 0])


def test_first_fit_lets_members_of_an_affinity_group_share_a_drive():
    problem = Problem(
        {"f": Flavor("f", 1, 1, (10,))},
        {"a": Host("a", 2, 2, (20,))},
        {"g": Group("g", Policy.AFFINITY)},
        requests=(Request("f", 2, "g"),),
    )
    plan = engine.solve(problem, engine.Stop(0))
    assert [placement.disks for placement in plan.placements] == [(0,), (0,)]
