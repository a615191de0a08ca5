import os
import signal
import time

import pytest

from nova_diskanti.engine import History
from nova_diskanti.model import Flavor, Host, Problem, Request
from nova_diskanti.scheduler.worker import Job, Worker, WorkerFailed

PROBLEM = Problem(
    {"f": Flavor("f", 1, 1, (5,))},
    {"dear": Host("dear", 2, 2, (10,), cost=2), "cheap": Host("cheap", 2, 2, (10,))},
    requests=(Request("f", 2),),
)


@pytest.fixture
def worker(tmp_path):
    worker = Worker(str(tmp_path))
    yield worker
    worker.stop()


def solve(worker, driver="comb", seconds=30):
    deadline = time.monotonic() + seconds
    return worker.solve(Job(PROBLEM, History(), driver, "highs", deadline), 30)


def test_one_process_outlives_errors_and_spent_deadlines(worker):
    assert solve(worker).cost == 1
    pid = worker.pid
    with pytest.raises(WorkerFailed, match="UnknownPlugin"):
        solve(worker, "nonesuch")
    assert len(solve(worker, seconds=-1).placements) == 2
    assert worker.pid == pid != os.getpid()


def test_a_process_that_died_while_idle_is_replaced(worker):
    worker.start()
    os.kill(worker.pid, signal.SIGKILL)
    os.waitid(os.P_PID, worker.pid, os.WEXITED | os.WNOWAIT)
    assert solve(worker).cost == 1


def test_the_process_ends_when_the_service_is_gone(worker):
    worker.start().close()
    assert os.waitid(os.P_PID, worker.pid, os.WEXITED | os.WNOWAIT).si_status == 0
