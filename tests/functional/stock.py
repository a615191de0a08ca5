"""Stock nova-scheduler, set up with the very lines that the manual gives."""

import re
import tempfile
import textwrap
from pathlib import Path

from nova.conf import scheduler
from oslo_config import cfg

PAGE = Path(__file__).parents[2] / "doc" / "filter.rst"


def documented():
    """The ``[filter_scheduler]`` options that the page sets, as Nova parses them."""
    block = re.search(r"code-block:: ini\n\n((?:   .*\n)+)", PAGE.read_text())[1]
    conf = cfg.ConfigOpts()
    scheduler.register_opts(conf)
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(textwrap.dedent(block))
        file.flush()
        conf([], default_config_files=[file.name], default_config_dirs=[])
    return {name: conf.filter_scheduler[name] for name in re.findall(r"(\w+) =", block)}
