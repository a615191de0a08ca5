"""What the audit's tests do to a cloud."""

from nova.cmd import manage as nova_manage

from nova_diskanti.audit.run import Audit, Settings


def audit(heal=False, hosts=True, timeout=60, stuck_after=1800):
    return Audit(Settings(heal, timeout if hosts else None, 0, stuck_after)).run()


def kinds(report):
    return [finding.kind for finding in report.findings]


def manage(command, **options):
    """Run ``nova-manage placement COMMAND``, and return its exit status."""
    return getattr(nova_manage.PlacementCommands(), command)(**options)


def held(cloud, consumer):
    found = cloud.placement_get(f"/allocations/{consumer}")["allocations"]
    return {uuid: {"resources": leg["resources"]} for uuid, leg in found.items()}


def hold(cloud, consumer, allocations, consumer_type=None):
    path = f"/allocations/{consumer}"
    new = {"project_id": "p", "user_id": "u", "consumer_generation": None}
    body = new | cloud.placement_get(path) | {"allocations": allocations}
    body.pop("consumer_type", None)
    if consumer_type:
        cloud.placement_put(path, body | {"consumer_type": consumer_type})
    else:
        reply = cloud.placement.put(path, body, version="1.36")
        assert reply.status == 204, reply.body
