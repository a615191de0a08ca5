"""A scheduler of the cloud, as seen in its log, its metrics and /proc."""

import os
import re
import signal

from tests.scraping import scrape

_STEP = re.compile(r"\] (Solving|Claiming for|Batch:) (?:servers )?(.*)")


class Scheduler:
    def __init__(self, cloud, name, options):
        self.service = cloud.controller.service(name)
        self.options = options
        self._node = cloud.controller
        self._seen = ""
        self.service.log.touch()
        self._offset = self.service.log.stat().st_size

    def restart(self):
        self.service.kill()
        self.service.start(self.options)

    @property
    def log(self):
        """What it has logged in this test, through all its restarts."""
        with self.service.log.open("rb") as file:
            file.seek(self._offset)
            news = file.read()
        self._offset += len(news)
        self._seen += news.decode(errors="replace")
        return self._seen

    def total(self, field):
        return sum(map(int, re.findall(rf"\] Batch: .*?\b{field}=(\d+)", self.log)))

    def step(self):
        """The last step of a batch that it logged, and the rest of that line."""
        return (_STEP.findall(self.log[-50_000:]) or [("", "")])[-1]

    def worker(self):
        """The process that takes requests, which the first one forks."""
        return self._child_of(self.service.pid)

    def solver(self):
        return self._child_of(self.worker())

    def _child_of(self, pid):
        return int(self._node.run("pgrep", "--oldest", "--parent", str(pid)))

    def signal(self, pid, number):
        """Signal a process by the node's number for it, with no delay to enter it."""
        handle = os.open(self._node.path(f"/proc/{pid}"), os.O_DIRECTORY)
        try:
            signal.pidfd_send_signal(handle, number)
        finally:
            os.close(handle)

    def scrape(self, worker=0):
        return scrape(self.options["diskanti"]["metrics_port"] + worker)
