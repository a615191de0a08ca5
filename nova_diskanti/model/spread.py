"""One instance's disks on the drives of one host."""

from collections.abc import Sequence


def on_emptiest(sizes: Sequence[int], free: Sequence[int]) -> tuple[int, ...] | None:
    """Return a drive for each disk, largest on emptiest, or None if they don't fit.

    For a single instance this is exact: if it fails, so does every other way.
    """
    emptiest = sorted(range(len(free)), key=free.__getitem__, reverse=True)
    largest = sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True)
    chosen = dict(zip(largest, emptiest, strict=False))
    if len(chosen) < len(sizes) or any(sizes[k] > free[chosen[k]] for k in chosen):
        return None
    return tuple(chosen[disk] for disk in range(len(sizes)))
