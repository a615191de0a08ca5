"""When a run of Nova's own tests passes, and when it fails."""

import pytest

from tests.nova_suite import lists, report
from tests.nova_suite.results import Attempt, Result, Results, Verdict, judge

PASS = Attempt(schedulers=1, plans=1)
FAIL = Attempt("wrong host", schedulers=1, plans=1)


@pytest.mark.parametrize(
    ("listed", "ours", "on_stock", "verdict", "passes"),
    [
        (False, [PASS], None, Verdict.PASSED, True),
        (False, [FAIL, PASS], None, Verdict.RETRIED, True),
        (False, [FAIL, FAIL], PASS, Verdict.FAILED, False),
        (False, [FAIL, FAIL], FAIL, Verdict.FAILED_ON_STOCK, False),
        (True, [FAIL], None, Verdict.LISTED, True),
        (True, [PASS, PASS], None, Verdict.STALE, False),
        # Alone, it shows nothing of our scheduler.
        (False, [Attempt()], None, Verdict.NO_SCHEDULER, False),
    ],
)
def test_a_run_of_one_test(listed, ours, on_stock, verdict, passes):
    attempts = iter(ours)
    result = judge(lambda stock: on_stock if stock else next(attempts), listed=listed)
    assert result.verdict is verdict
    assert report.summarize({"test": result}) is passes


def test_a_test_whose_process_died_fails_the_run(tmp_path):
    results = Results(tmp_path)
    results.write("ended", Result(Verdict.PASSED, PASS))
    assert results.take("died")
    assert not results.take("died")
    assert report.summarize({"ended": results.read("ended")})
    assert not report.summarize({n: results.read(n) for n in ("ended", "died")})


def test_a_listed_test_that_nova_no_longer_has_is_an_error():
    with pytest.raises(lists.NoSuchTest, match="test_gone"):
        lists.matching(["*.test_here", "*.test_gone"], ["a.test_here"])
