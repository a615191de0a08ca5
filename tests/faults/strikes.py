"""The faults. Each returns only with proof that it struck work in progress."""

import signal
import time

from tests.stack.waiting import eventually

#: Only a cloud that is stuck takes this long over one step.
PATIENCE = 600


def until(load, probe, what, interval=0.02):
    """Keep requests coming until ``probe`` gives something, and return that."""
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        assert time.monotonic() < deadline, f"never saw {what}"
        load.keep_up()
        time.sleep(interval)
    return found


def kill_scheduler(load, scheduler):
    """Kill it after a claim and before the answer. Return the instance claimed."""
    worker = scheduler.worker()

    def caught():
        if scheduler.step()[0] != "Claiming for":
            return None
        scheduler.signal(worker, signal.SIGSTOP)
        for _ in range(20):
            time.sleep(0.1)
            # A batch is logged before any of its answers is sent.
            step, instances = scheduler.step()
            if step != "Claiming for":
                break
            if load.placement.get(f"/allocations/{instances[:36]}")["allocations"]:
                return instances[:36]
        scheduler.signal(worker, signal.SIGCONT)
        return None

    instance = until(load, caught, "a scheduler between claim and answer")
    scheduler.restart()
    assert scheduler.worker() != worker
    return instance


def kill_solver(load, scheduler):
    """Kill it while it has a batch."""

    def fell_back():
        return "gave no plan: it crashed (status -9" in scheduler.log

    def solving():
        return scheduler.step()[0] == "Solving"

    while not fell_back():
        solver = scheduler.solver()
        scheduler.signal(solver, signal.SIGSTOP)
        until(load, solving, "a solve")
        batches = scheduler.total("requests")
        scheduler.signal(solver, signal.SIGKILL)
        # If it had answered just before it was stopped, the next one is struck.
        until(load, lambda n=batches: scheduler.total("requests") > n, "its end", 0.5)


def restart_placement(load, cloud, schedulers):
    """Kill it during a claim, and keep it down until a batch is waiting for it."""
    placement = cloud.controller.service("placement")

    def claiming():
        return any(each.step()[0] == "Claiming for" for each in schedulers)

    def waiting():
        return any("so the batch waits" in each.log for each in schedulers)

    until(load, claiming, "a claim")
    assert not waiting()
    placement.kill()
    until(load, waiting, "a batch wait for Placement", 0.5)
    placement.start()


def restart_rabbitmq(load, cloud, schedulers):
    """Stop it while requests are waiting, until every scheduler has missed it."""
    rabbitmq = cloud.controller.service("rabbitmq")

    def busy():
        return any(each.scrape()["diskanti_queue_depth"] for each in schedulers)

    def logged(text):
        assert all(text in each.log for each in schedulers), text

    until(load, busy, "a request in a scheduler", 0.2)
    rabbitmq.stop(grace=PATIENCE)
    eventually(lambda: logged("is unreachable"))
    rabbitmq.start()
    eventually(lambda: logged("Reconnected to AMQP server"))
