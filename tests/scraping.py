"""Reading a scheduler's metrics as Prometheus would."""

import urllib.request

from prometheus_client import parser


def scrape(port):
    """Return each sample's value, by its name followed by its labels' values."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics") as reply:
        families = parser.text_string_to_metric_families(reply.read().decode())
    return {
        " ".join([sample.name, *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }
