from concurrent import futures

import pytest

from nova_diskanti.scheduler.batcher import Batcher, Limits, QueueFull

NEVER = 3600


def call(batcher, item, size=1):
    with batcher.admit():
        return batcher.submit(item, size)


def submit_all(batcher, items):
    with futures.ThreadPoolExecutor(len(items)) as pool:
        return [pool.submit(call, batcher, item) for item in items]


def test_each_caller_gets_its_own_result_from_full_batches():
    sizes = []

    def run(items):
        sizes.append(len(items))
        return [-item for item in items]

    calls = submit_all(Batcher(run, lambda: Limits(NEVER, NEVER, 5)), range(40))

    assert [each.result() for each in calls] == [-item for item in range(40)]
    assert sizes == [5] * 8


@pytest.mark.parametrize(
    "limits", [Limits(0.01, NEVER, 9), Limits(NEVER, 0.01, 9), Limits(NEVER, NEVER, 2)]
)
def test_any_one_limit_closes_a_batch(limits):
    assert call(Batcher(list, lambda: limits), "lone", 3) == "lone"


def test_it_is_not_quiet_while_a_visitor_prepares():
    batcher = Batcher(lambda items: [items] * len(items), lambda: Limits(NEVER, 0, 9))

    with futures.ThreadPoolExecutor(1) as pool, batcher.admit():
        early = pool.submit(call, batcher, "early")
        futures.wait([early], timeout=0.1)
        assert sorted(batcher.submit("late", 1)) == ["early", "late"]


def test_a_full_queue_refuses_until_someone_leaves():
    batcher = Batcher(list, lambda: Limits(0, 0, 9))
    with batcher.admit(2):
        with batcher.admit(2), pytest.raises(QueueFull), batcher.admit(2):
            pass
        with batcher.admit(2):
            assert batcher.present == 2
    assert batcher.present == 0


def test_an_error_reaches_only_its_caller():
    batcher = Batcher(list, lambda: Limits(NEVER, NEVER, 2))
    bad, good = submit_all(batcher, [KeyError("mine"), "fine"])
    assert (type(bad.exception()), good.result()) == (KeyError, "fine")


def test_a_batch_that_raises_fails_its_callers_and_not_the_next():
    batcher = Batcher(lambda items: [1 / i for i in items], lambda: Limits(9, 9, 2))
    failed = submit_all(batcher, [0, 1])
    assert [type(each.exception()) for each in failed] == [ZeroDivisionError] * 2
    assert [each.result() for each in submit_all(batcher, [1, 2])] == [1, 0.5]
