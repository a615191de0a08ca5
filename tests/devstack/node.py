"""A devstack node in a scratch directory, with the plugin cloned into it."""

import re
import shutil
import subprocess
from pathlib import Path

from nova import conf as nova_conf
from oslo_config import cfg

from nova_diskanti import conf

ROOT = Path(__file__).parents[2]
STOCK_CONF = """\
[DEFAULT]
compute_driver = libvirt.LibvirtDriver
[scheduler]
workers = 2
"""


def parse(path):
    """Read a nova.conf with the real options, and refuse one that nobody has."""
    options = cfg.ConfigOpts()
    for module in (nova_conf.compute, nova_conf.scheduler, conf):
        module.register_opts(options)
    options([], default_config_files=[str(path)], default_config_dirs=[])
    sections = {}
    cfg.ConfigParser(str(path), sections).parse()
    for section, values in sections.items():
        for key in values:
            getattr(options if section == "DEFAULT" else options[section], key)
    return options


class Node:
    def __init__(self, dest, user, prefix=()):
        self.dest = dest
        self.user = user
        #: The command that the scripts are run under.
        self.prefix = prefix
        self.clone = dest / "nova-diskanti"
        self.conf = dest / "etc/nova.conf"
        self.cpu_conf = dest / "etc/nova-cpu.conf"
        for name in ("aggregates", "data", "etc", "flavors", "systemd"):
            (dest / name).mkdir(parents=True)
        for name in ("devstack", "tests/devstack"):
            shutil.copytree(ROOT / name, self.clone / name)
        (dest / "stock.conf").write_text(STOCK_CONF)
        (dest / "calls").touch()
        self.use("single")

    def use(self, sample, *lines):
        """Take the localrc section of a sample local.conf, and add lines to it."""
        localrc = self.sections(sample)["local|localrc"]
        (self.dest / "localrc").write_text("\n".join([localrc, *lines, ""]))

    def sections(self, sample):
        text = (ROOT / f"devstack/local.conf.{sample}").read_text()
        parts = re.split(r"(?m)^\[\[(.+)\]\]$", text)
        return dict(zip(parts[1::2], parts[2::2], strict=True))

    def attempt(self, script):
        runner = self.clone / "tests/devstack/devstack.sh"
        environment = {
            "DEST": str(self.dest),
            "STACK_USER": self.user,
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        }
        return subprocess.run(
            [*self.prefix, "bash", "-p", runner, script],
            cwd=self.dest,
            env=environment,
            capture_output=True,
            text=True,
        )

    def run(self, script):
        # Only stack.sh stops at an error; in the others it is only printed.
        result = self.attempt(script)
        assert (result.returncode, result.stderr) == (0, "")

    def calls(self):
        return (self.dest / "calls").read_text().splitlines()

    def files(self):
        """Every path that the plugin could have made, but for nova.conf."""
        tops = ("aggregates", "data", "flavors", "systemd")
        return sorted(path for top in tops for path in (self.dest / top).rglob("*"))
