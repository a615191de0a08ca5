"""``snapshot``, ``capacity`` and ``show`` through Keystone."""

import json

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.cmd import main
from tools.stack.cloud import Cloud


@pytest.mark.parametrize("credentials", ["environment", "nova.conf"])
def test_a_first_look(credentials, capsys, monkeypatch, tmp_path):
    cloud, flags = Cloud.attach(), ["--format=json"]
    placement = cloud.connect().placement
    if credentials == "nova.conf":
        flags.append(f"--config-file={cloud.controller.path('/etc/nova/nova.conf')}")
        for name in cloud.credentials:
            monkeypatch.delenv(name)

    def run(*argv):
        status = main.run([*argv, *flags])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out)

    snapshot = run("snapshot")
    hosts = {host["name"]: host for host in snapshot["hosts"]}
    for name in cloud.computes:
        shown = run("show", name)["drives"]
        assert len(shown) >= 4
        assert hosts[name]["drives"] == [
            {"gb": drive["size_gb"], "class": drive["class"]} for drive in shown
        ]
        mounts = [drive["mount"] for drive in shown]
        assert mounts == hosts[name]["drive_names"]
        own = cloud.computes[name].drives.values()
        assert sorted(mounts) == sorted(drive.mount_point for drive in own)
        for drive in shown:
            provider = placement.get_resource_provider(drive["provider"])
            assert provider.name == drives.provider_name(name, drive["id"])
    assert {room["flavor"] for room in run("capacity")["flavors"]} == {
        name for name, flavor in snapshot["flavors"].items() if flavor["ram_mb"]
    }

    snapshot["flavors"]["new"] = {"vcpus": 1, "ram_mb": 128, "disks_gb": [1, 1, 1]}
    snapshot["requests"].append({"flavor": "new"})
    (tmp_path / "cloud.json").write_text(json.dumps(snapshot))
    assert (
        main.run(["plan", str(tmp_path / "cloud.json"), f"--cache-dir={tmp_path}"]) == 0
    )
