"""One instance's drives, against trying every layout."""

import itertools
import random

from nova_diskanti.model.spread import Disk, Drive, choose_drives


def test_drives_are_found_if_there_are_any():
    rng, found = random.Random(0), 0
    classes = [None, "ssd", "hdd"]
    for _ in range(2000):
        disks = [
            Disk(rng.randint(0, 5), rng.choice([None, *classes]), rng.random() < 0.3)
            for _ in range(rng.randint(1, 3))
        ]
        drives = [
            Drive(rng.randint(0, 8), rng.choice(classes), rng.random() < 0.4)
            for _ in range(4)
        ]
        valid = {
            layout
            for layout in itertools.permutations(range(4), len(disks))
            if all(map(Drive.takes, (drives[d] for d in layout), disks))
        }
        chosen = choose_drives(disks, drives, ["ssd"], [Disk(3, None, True)])
        assert chosen in (valid or {None})
        found += bool(valid)
    assert 500 < found < 1500


def test_a_disk_with_no_class_avoids_wanted_classes_and_then_fast_ones():
    drives = [Drive(900, "nvme"), Drive(500, "ssd"), Drive(100, "hdd")]
    assert choose_drives([Disk(10)], drives) == (2,)
    assert choose_drives([Disk(10)], drives, ["hdd"]) == (1,)


def test_a_shared_disk_avoids_only_the_empty_drives_that_a_dedicated_one_fits():
    drives = [Drive(900), Drive(500), Drive(100, in_use=True)]
    assert choose_drives([Disk(10)], drives) == (0,)
    assert choose_drives([Disk(10)], drives, (), [Disk(600, None, True)]) == (1,)
    assert choose_drives([Disk(10)], drives, (), [Disk(50, None, True)]) == (2,)
