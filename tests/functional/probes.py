"""Ways to watch the scheduler, and to come between it and Placement."""

import re

from nova.scheduler.client import report

CLIENT = "nova.scheduler.client.report.SchedulerReportClient"


def batches(cloud):
    """The fields of each batch's log line."""
    lines = re.findall(r"\] Batch: (.*)", cloud.log)
    return [dict(field.split("=") for field in line.split()) for line in lines]


def intercept(cloud, method, path, hook):
    """Send matching calls to Placement through ``hook(send, body)``."""
    real = getattr(report.SchedulerReportClient, method)

    def call(client, url, *args, **kwargs):
        def send():
            return real(client, url, *args, **kwargs)

        return hook(send, *args) if url.startswith(path) else send()

    cloud.runtime.stub_out(f"{CLIENT}.{method}", call)
