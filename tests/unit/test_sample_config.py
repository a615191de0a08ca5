import subprocess
import sys

from tests.unit.cases import ROOT


def test_the_sample_config_is_current(tmp_path):
    fresh = tmp_path / "sample"
    settings = ROOT / "etc" / "oslo-config-generator.conf"
    generator = [sys.executable, "-m", "oslo_config.generator"]
    subprocess.run(
        [*generator, "--config-file", settings, "--output-file", fresh], check=True
    )
    sample = (ROOT / "etc" / "nova-diskanti.conf.sample").read_text()
    assert "#driver = comb" in sample
    assert sample == fresh.read_text(), "run: make genconfig"
