"""``snapshot``, ``capacity`` and ``show``, as far as they go without a cloud."""

import json

import pytest

from nova_diskanti.cmd import main
from tests.unit.cases import EXAMPLE


def test_capacity_of_a_file(capsys):
    assert main.run(["capacity", str(EXAMPLE)]) == 0
    assert "gpu 2 1 vCPU VGPU 4," in " ".join(capsys.readouterr().out.split())
    assert main.run(["capacity", str(EXAMPLE), "--format=json"]) == 0
    db = json.loads(capsys.readouterr().out)["flavors"][0]
    assert (db["flavor"], db["fit"], db["first"]) == ("db", 5, "drive_space")
    assert main.run(["capacity", str(EXAMPLE), "--drives=10"]) == 2
    assert "give no file" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flag",
    ["--drives=1.9TB", "--drives=a=", "--drives=0", "--drives=1001x5", "--spread=a=0"],
)
def test_a_wrong_flag(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        main.run(["snapshot", flag])
    assert f"argument {flag[:8]}: " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "Failed to find"),
        ("auth_type = password", "Failed to parse"),
        ("[DEFAULT]", "[placement] has no auth_type"),
        ("[placement]\nauth_type = pasword", "pasword"),
        ("[placement]\nauth_type = password", "auth_url"),
        ("[diskanti_consolidator]\nauth_section = own", "[own] has no auth_type"),
    ],
)
def test_a_wrong_config_file(tmp_path, capsys, text, cause):
    if text:
        (tmp_path / "nova.conf").write_text(text)
    assert main.run(["show", "x", f"--config-file={tmp_path}/nova.conf"]) == 2
    assert cause in capsys.readouterr().err
