import json

from nova_diskanti.consolidator.record import Record, RecordedMove


def test_only_the_newest_records_are_kept_and_nothing_else_is_removed(tmp_path):
    (tmp_path / "notes.txt").touch()
    for day in (1, 2, 3):
        Record(True, f"2024-01-0{day}T00:00:00+00:00", plans=day).save(tmp_path, 2)
    kept = sorted(tmp_path.glob("*.json"))
    assert [json.loads(path.read_text())["plans"] for path in kept] == [2, 3]
    assert len(list(tmp_path.iterdir())) == 5


def test_a_server_name_cannot_forge_a_line():
    entry = RecordedMove("id", "db\n\x1b[2JEmptied: all", "a", "b", 30)
    record = Record(True, cost_before=5, cost_planned=2, cost_after=2, made=[entry])
    for text in (record.text(), str(entry)):
        assert "\x1b" not in text
        assert "db  [2JEmptied" in text
    assert "Cost 5 before, 2 after" in record.text()
