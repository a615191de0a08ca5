"""Ways to watch the scheduler, and to come between it and Placement."""

import re

from nova.scheduler.client import report

from .claims import claim

CLIENT = "nova.scheduler.client.report.SchedulerReportClient"


def batches(cloud):
    """The fields of each batch's log line."""
    lines = re.findall(r"\] Batch: (.*)", cloud.log)
    return [dict(field.split("=") for field in line.split()) for line in lines]


def count(cloud, name, **labels):
    """The value of one of the scheduler's metrics."""
    registry = cloud.scheduler.manager.metrics.registry
    return registry.get_sample_value(f"diskanti_{name}", labels)


def competing_claim(cloud, provider, resources, consumer=None):
    """Claim as another scheduler would, and return a function that undoes it."""
    consumer = claim(cloud, {provider: resources} if resources else {}, consumer)
    return lambda: cloud.placement.delete(f"/allocations/{consumer}")


def intercept(cloud, method, path, hook):
    """Send matching calls to Placement through ``hook(send, body)``."""
    real = getattr(report.SchedulerReportClient, method)

    def call(client, url, *args, **kwargs):
        def send():
            return real(client, url, *args, **kwargs)

        return hook(send, *args) if url.startswith(path) else send()

    cloud.runtime.stub_out(f"{CLIENT}.{method}", call)
