"""Real Nova and Placement in one process, for the demo and the tests.

Nova has to choose between eventlet and native threads before anything else of
it is loaded, so import this package first. Nova 34 runs on threads, as its
scheduler does in production; the test fixtures of Nova 33 need eventlet.
"""

import gc
import os
import warnings
from importlib import metadata

if int(metadata.version("nova").split(".")[0]) >= 34:
    os.environ.setdefault("OS_NOVA_DISABLE_EVENTLET_PATCHING", "True")

# Every service shares this heap, and at the default the collector keeps walking it.
gc.set_threshold(50_000)
warnings.filterwarnings("ignore", module="cursive")  # deprecations in Nova's imports

import nova.tests.functional  # noqa: E402, F401
