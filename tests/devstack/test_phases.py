"""The plugin's phases, run for real on drives that need no mounting."""

import configparser
import getpass
import importlib.metadata
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from oslo_utils import importutils

from nova_diskanti.cloud import aggregates, disks, groups

from .node import ROOT, Node, parse

OWN_DRIVES = 'DISKANTI_DRIVES="$DEST/srv/*, /mnt/other" DISKANTI_DRIVE_CLASSES=ssd,hdd'
DROP_IN = "systemd/devstack@n-sch.service.d/diskanti.conf"


@pytest.fixture
def node(tmp_path):
    node = Node(tmp_path, getpass.getuser())
    for name in ("a", "b"):
        (tmp_path / "srv" / name).mkdir(parents=True)
        (tmp_path / "srv" / name / "data").write_text("mine")
    node.use("single", OWN_DRIVES)
    return node


def test_shellcheck():
    scripts = [
        *(ROOT / "devstack" / name for name in ("plugin.sh", "settings")),
        *ROOT.glob("devstack/lib/*"),
        *ROOT.glob("tests/devstack/*.sh"),
    ]
    shellcheck = Path(sys.executable).with_name("shellcheck")
    subprocess.run([shellcheck, "--external-sources", *scripts], check=True)


def test_one_node_gets_the_scheduler_and_the_driver(node):
    node.run("stack")

    options = parse(node.conf)
    assert (options.diskanti.driver, options.scheduler.workers) == ("comb", 1)
    assert options.max_local_block_devices > 3
    compute = parse(node.cpu_conf)
    driver = importutils.import_class(f"nova.virt.{compute.compute_driver}")
    assert driver.__module__.startswith("nova_diskanti.")
    assert compute.diskanti.drives == [f"{node.dest}/srv/*", "/mnt/other"]
    classes = compute.diskanti.drive_classes
    assert classes == {f"{node.dest}/srv/*": "ssd", "/mnt/other": "hdd"}

    # systemd adds to ExecStart unless an empty one comes first.
    section, reset, start = (node.dest / DROP_IN).read_text().splitlines()
    assert (section, reset) == ("[Service]", "ExecStart=")
    program, *arguments = shlex.split(start.removeprefix("ExecStart="))
    assert Path(program).parent == node.dest / "data/venv/bin"
    scripts = importlib.metadata.entry_points(group="console_scripts")
    assert scripts[Path(program).name].module == "nova_diskanti.cmd.scheduler"
    assert arguments == ["--config-file", str(node.conf)]
    assert node.calls() == [
        f"setup_develop {node.clone} into=default",
        "systemctl daemon-reload",
    ]


def flavors(node):
    found = {}
    for path in (node.dest / "flavors").iterdir():
        words = path.read_text().split()
        flags = dict(zip(words[::2], words[1::2], strict=True))
        found[path.name] = SimpleNamespace(
            root_gb=int(flags["--disk"]),
            ephemeral_gb=int(flags["--ephemeral"]),
            swap=0,
            extra_specs=dict(word.split("=") for word in words if "=" in word),
        )
    return found


def racks(node):
    """The hosts of each rack, by the name that the scheduler would read."""
    found = {}
    for folder in (node.dest / "aggregates").iterdir():
        _, entry = (folder / ".args").read_text().split()
        rack = aggregates.parse(dict([entry.split("=")]))[0].rack
        found[rack] = sorted(path.name for path in folder.glob("[!.]*"))
    return found


def test_sample_flavors_spread_as_their_names_say(node):
    node.run("stack")
    assert {name: disks.layout(f).sizes for name, f in flavors(node).items()} == {
        "diskanti.spread2": (1, 2),
        "diskanti.spread4": (1, 2, 2, 2),
        "diskanti.data4": (3, 2, 2, 2),
        "diskanti.tiered": (1, 2),
    }
    tiered = flavors(node)["diskanti.tiered"]
    assert disks.layout(tiered).needs == ((1, "ssd", False), (2, "hdd", True))
    assert (groups.across(tiered), racks(node)) == ("host", {})


@pytest.mark.parametrize(
    ("listed", "expected"), [("", {}), ("- Bulk", {"/mnt/other": "Bulk"})]
)
def test_too_few_classes_make_no_tiered_flavor(node, listed, expected):
    node.use("single", OWN_DRIVES, f"DISKANTI_DRIVE_CLASSES='{listed}'")
    node.run("stack")
    assert parse(node.cpu_conf).diskanti.drive_classes == expected
    assert "diskanti.tiered" not in flavors(node)


def test_each_host_is_in_its_one_rack(node):
    node.use("controller", OWN_DRIVES)
    node.run("stack")
    assert groups.across(flavors(node)["diskanti.tiered"]) == "rack"

    (node.dest / "undiscovered").touch()
    node.use("compute", OWN_DRIVES, "NODE_NAME=node2", "SERVICE_TIMEOUT=0")
    assert "discover_hosts" in node.attempt("stack").stderr
    node.use("compute", OWN_DRIVES, "NODE_NAME=node2")
    for _ in range(2):
        node.run("stack")
        assert racks(node) == {"r1": ["node1"], "r2": ["node2"]}

    node.use("compute", OWN_DRIVES, "NODE_NAME=node2", "DISKANTI_RACK=r1")
    node.run("stack")
    assert racks(node) == {"r1": ["node1", "node2"]}
    node.run("unstack")
    assert racks(node) == {"r1": ["node1"]}


def test_a_controller_without_guests_gets_no_drives(node):
    before = node.files()
    node.use("controller", "disable_service n-cpu")
    node.run("stack")
    options = parse(node.conf)
    assert options.compute_driver == "libvirt.LibvirtDriver"
    assert not options.diskanti.drives
    made = {
        path.relative_to(node.dest).parts[0] for path in {*node.files()} - {*before}
    }
    assert made == {"flavors", "systemd"}


def test_a_compute_node_gets_no_scheduler_or_flavors(node):
    before = node.files()
    node.use("compute", OWN_DRIVES, "DISKANTI_RACK=")
    node.run("stack")
    assert parse(node.cpu_conf).compute_driver == "diskanti.Driver"
    assert node.files() == before


def test_a_node_without_nova_is_left_alone(node):
    before = node.files()
    node.use("single", "ENABLED_SERVICES=key,c-vol")
    node.run("stack")
    assert (node.files(), node.calls()) == (before, [])


def test_the_samples_set_real_options(node):
    def post_config(sample):
        node.conf.write_text(node.sections(sample)["post-config|$NOVA_CONF"])
        return parse(node.conf)

    assert post_config("single").diskanti.solver == "highs"
    assert post_config("controller").scheduler.discover_hosts_in_cells_interval > 0


def test_stacking_again_changes_nothing(node):
    node.run("stack")
    first = node.files(), node.conf.read_text(), (node.dest / DROP_IN).read_text()
    node.run("stack")
    assert first == (
        node.files(),
        node.conf.read_text(),
        (node.dest / DROP_IN).read_text(),
    )


def test_unstack_and_clean_undo_it_and_spare_real_drives(node):
    before = node.files()
    node.run("clean")  # As after a stack.sh that failed early.
    node.run("stack")
    node.run("unstack")
    assert node.files() == before
    assert node.calls()[-1] == "systemctl daemon-reload"
    for path in (node.conf, node.cpu_conf):
        assert settings(path) == settings(node.dest / "stock.conf")

    node.run("clean")
    assert node.files() == before
    assert [path.read_text() for path in node.dest.glob("srv/*/data")] == ["mine"] * 2


def settings(path):
    ini = configparser.ConfigParser(default_section="")
    ini.read(path)
    return {(name, key): value for name in ini for key, value in ini[name].items()}


@pytest.mark.parametrize(
    ("line", "target", "uninstalled"),
    [
        ("GLOBAL_VENV=True", "default", False),
        ("GLOBAL_VENV=False", "default", True),
        ("GLOBAL_VENV=False; PROJECT_VENV[nova]=/nova.venv", "/nova.venv", False),
    ],
)
def test_the_package_goes_where_nova_is(node, line, target, uninstalled):
    node.use("single", OWN_DRIVES, line)
    node.run("stack")
    node.run("clean")
    assert f"setup_develop {node.clone} into={target}" in node.calls()
    assert ("pip_uninstall nova-diskanti" in node.calls()) == uninstalled


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("VIRT_DRIVER=ironic", "needs VIRT_DRIVER=libvirt"),
        ("NOVA_BACKEND=LVM", "unset NOVA_BACKEND"),
        ("DISKANTI_DRIVE_SIZES='20 30G'", "whole numbers of GB"),
        ("DISKANTI_DRIVE_SIZES=0", "whole numbers of GB"),
        ("DISKANTI_DRIVE_SIZES=,", "whole numbers of GB"),
        ("DISKANTI_DRIVE_SIZES=20", "4 classes for 1 drives"),
        ("DISKANTI_DRIVE_CLASSES=fast-ssd", 'not "fast-ssd"'),
        ("DISKANTI_RACK='row 1'", 'not "row 1"'),
    ],
)
def test_a_bad_setting_stops_it_before_the_install(node, line, cause):
    node.use("single", line)
    result = node.attempt("stack")
    assert result.returncode == 1
    assert cause in result.stderr
    assert node.calls() == []
