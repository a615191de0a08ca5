"""An audit: check everything, check the findings again, and heal what remains."""

import dataclasses
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from nova_diskanti.audit import claims, disks, findings, groups, orphans
from nova_diskanti.audit import drives as drive_checks
from nova_diskanti.audit.findings import Finding, Kind, Release, Report
from nova_diskanti.audit.reader import Reader, View
from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import ApiError, Json
from nova_diskanti.cloud.placement import Full, Placement
from nova_diskanti.collector import nova_db

#: Nova gives its consumers no type, but may come to give them these.
_NOVAS_TYPES = ("unknown", "INSTANCE", "MIGRATION")
#: Healing one allocation can uncover the next, or free the capacity for it.
_ROUNDS = 4


@dataclass(frozen=True)
class Settings:
    heal: bool
    #: How long a host has to answer; None asks no host.
    timeout: float | None
    recheck_after: float
    stuck_after: float


class Audit:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._placement = Placement()
        self._reader = Reader(self._placement, settings.timeout)
        #: Why Placement would not heal a finding.
        self._refused: dict[Finding, str] = {}

    def run(self) -> Report:
        view = self._reader.everything()
        found = self._confirm(self._check(view))
        healed: list[Finding] = []
        for _ in range(_ROUNDS if self._settings.heal else 0):
            due = [one for one in _ordered(found) if one.remedy]
            due.sort(key=lambda one: not isinstance(one.remedy, Release))
            if not due or (healed and self._refused.keys() >= {*due}):
                break
            healed += filter(self._heal, due)
            found = self._confirm(self._renew(found, due), due)
        found.update(
            groups.check(view, nova_db.server_groups()),
            drive_checks.check(view),
            self._reader.over_capacity(view),
            self._reader.unchecked(),
        )
        return Report(
            [self._with_refusal(one) for one in _ordered(found) if one.is_fault],
            healed,
            [one for one in _ordered(found) if not one.is_fault],
            len(view.nodes),
            sum(not server.busy for server in view.consumers.servers.values()),
            None if self._settings.timeout is None else len(view.layouts),
            drive_checks.rows(view),
        )

    def _check(self, view: View) -> set[Finding]:
        found = claims.check(view, self._settings.stuck_after)
        return {*found, *disks.check(view), *orphans.check(view)}

    def _recheck(self, at: Collection[Finding]) -> tuple[set[Finding], dict[str, Json]]:
        """Read and check the subjects of some findings again."""
        uuids = _subjects(at)
        view, read = self._reader.again(uuids, {one.host for one in at if one.host})
        found = set()
        for one in self._check(view):
            if not one.subjects or not one.subjects <= uuids:
                continue
            kind = read.get(one.consumer or "", {}).get("consumer_type", "unknown")
            if one.consumer and not one.server and kind not in _NOVAS_TYPES:
                one = claims.foreign(one.consumer, one.host)
            found.add(one)
        return found, read

    def _renew(self, found: set[Finding], due: Collection[Finding]) -> set[Finding]:
        """Replace all that was found about the subjects of ``due``."""
        uuids = _subjects(due)
        stale = {one for one in found if one.subjects & uuids}
        return found - stale | self._recheck(stale)[0]

    def _confirm(
        self, found: set[Finding], about: Collection[Finding] | None = None
    ) -> set[Finding]:
        """Keep the faults that a second reading finds just the same.

        Nova ends some operations before it has cleaned up, hence the pause.
        """
        uuids = _subjects(found if about is None else about)
        suspected = {one for one in found if one.is_fault and one.subjects & uuids}
        if not suspected:
            return found
        time.sleep(self._settings.recheck_after)
        renewed = self._renew(found, suspected)
        changed = {one for one in renewed - found if one.is_fault}
        return renewed - changed | {
            claims.in_progress(one.server or one.consumer or "", "it changed meanwhile")
            for one in changed
        }

    def _heal(self, finding: Finding) -> bool:
        """Write only over the very allocations that were checked a moment ago."""
        found, read = self._recheck([finding])
        if finding not in found:
            return False
        try:
            self._placement.rewrite(_healed(finding, read, self._reader.roots))
        except Full as error:
            self._refused[finding] = str(error)
            return False
        except ApiError:
            # It has changed, or Placement failed just after a read. So try again later.
            return False
        return True

    def _with_refusal(self, finding: Finding) -> Finding:
        if finding not in self._refused:
            return finding
        return dataclasses.replace(
            finding,
            detail=f"{finding.detail}. {self._refused[finding]}",
            advice="The drives lack the capacity for the right allocation. Migrate "
            "this server, or others off its drives, then run the audit with --heal.",
            remedy=None,
        )


def _healed(
    finding: Finding, read: Mapping[str, Json], roots: Mapping[str, str]
) -> dict[str, Json]:
    """Return each consumer that the remedy changes, as it should be."""
    uuid, remedy = finding.consumer or "", finding.remedy
    consumer = read[uuid]
    held = consumer["allocations"]
    if isinstance(remedy, Release):
        nodes = remedy.nodes
        kept = {p: held[p] for p in held if nodes and roots.get(p) not in nodes}
        return {uuid: consumer | {"allocations": kept}}
    if isinstance(remedy, findings.SetDriveAllocations):
        old = {p for p in drives.gb_by_drive(held) if roots.get(p) == remedy.node}
        new = dict(remedy.gb_by_drive)
        healed = drives.with_gb_by_drive(held, old, new, remedy.dedicated)
        return {uuid: consumer | {"allocations": healed}}
    server = finding.server or ""
    generation = read[server].get("consumer_generation")
    return {
        uuid: consumer | {"allocations": {}},
        server: consumer | {"consumer_generation": generation},
    }


def _subjects(found: Collection[Finding]) -> set[str]:
    return {uuid for one in found for uuid in one.subjects}


def _ordered(found: Collection[Finding]) -> list[Finding]:
    kinds = list(Kind)
    return sorted(
        found,
        key=lambda f: (kinds.index(f.kind), f.host or "", sorted(f.subjects), f.detail),
    )
