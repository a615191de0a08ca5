"""How gunicorn serves each API: one process, since each costs seconds to start."""

import sys
from typing import Any

threads = 16
timeout = 0
graceful_timeout = 5
# Longer than any pause of a client, which would race with the connection's end.
keepalive = 3600
# Nova asks Neutron about 150 servers in one URL.
limit_request_line = 8190


def post_fork(server: Any, worker: Any) -> None:
    # OpenStack's applications would parse gunicorn's arguments as their own.
    del sys.argv[1:]


def post_worker_init(worker: Any) -> None:
    worker.log.info("Application loaded")
