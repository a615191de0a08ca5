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
