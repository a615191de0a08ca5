"""Problem files as people save and type them."""

import json

import pytest
import yaml

from nova_diskanti.exception import InvalidProblem
from nova_diskanti.files import document
from nova_diskanti.model import Flavor, Group, Host, Instance, Policy, Problem, Request

CLEAN = """\
flavors:
  db: {vcpus: 8, ram_mb: 400, disks_gb: [40, 800], resources: {VGPU: 1}}
hosts:
  - {name: zürich, count: 2, vcpus: 48, ram_mb: 900, disks_gb: [480, 1920],
     cost: 2.5, cost_per_vcpu: 3, flavors: [db], enabled: false}
groups:
  ring: {policy: anti-affinity, max_per_host: 2}
instances:
  - {name: old, flavor: db, host: zürich-1, disks: [0, 1], group: ring, movable: false}
requests:
  - {flavor: db, count: 3, group: ring}
"""
AS_JSON = json.dumps(yaml.safe_load(CLEAN), indent=1, ensure_ascii=False)
PROBLEM = Problem(
    {"db": Flavor("db", 8, 400, (40, 800), {"VGPU": 1})},
    {
        name: Host(name, 48, 900, (480, 1920), {}, 2.5, 3, frozenset({"db"}), False)
        for name in ("zürich-1", "zürich-2")
    },
    {"ring": Group("ring", Policy.ANTI_AFFINITY, 2)},
    (Instance("old", "db", "zürich-1", (0, 1), "ring", False),),
    (Request("db", 3, "ring"),),
)
syntaxes = pytest.mark.parametrize("text", [CLEAN, AS_JSON], ids=["yaml", "json"])


@syntaxes
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_however_it_was_saved(read, text, newline, encoding):
    assert read(text.replace("\n", newline).encode(encoding)) == PROBLEM


@syntaxes
def test_pasted_with_a_fence_and_a_comment(read, text):
    assert read(f"```text\n  // our cloud\n{text}\n```\n") == PROBLEM


def test_a_guessed_code_page_is_announced(read, caplog):
    read(CLEAN.encode("cp1252"))
    assert "Windows-1252" in caplog.text


def test_one_name_in_a_code_page_leaves_the_others_alone(read):
    mixed = CLEAN.encode().replace("zürich-1".encode(), "zürich-1".encode("cp1252"))
    assert read(mixed) == PROBLEM


@syntaxes
@pytest.mark.parametrize("typed", ["400.0", '"400"', '" 400 "', "4e2", "0400", "4_00"])
def test_however_a_number_was_typed(read, text, typed):
    problem = read(text.replace("400", typed))
    assert problem == PROBLEM
    assert type(problem.flavors["db"].ram_mb) is int


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("false", "No"),
        ("false", "'off'"),
        ("anti-affinity", "Anti_Affinity"),
        ("1920", "1920.9"),
        (": ", ":\xa0"),
        ("flavors:\n", "---\nflavors:\n"),
        ("{flavor: db, count: 3", "{<<: {flavor: db, count: 9}, count: 3"),
    ],
)
def test_other_spellings(read, old, new):
    assert read(CLEAN.replace(old, new)) == PROBLEM


@syntaxes
@pytest.mark.parametrize("name", ["42", "no", "1.10", "007", "true", "2024-01-01"])
def test_names_stay_as_typed(read, text, name):
    text = text.replace('"old"', name).replace("old", name)
    assert read(text).instances[0].name == name


def test_defaults_empty_sections_and_anchors(read):
    problem = read(
        "flavors: {}\ngroups: []\ninstances:\nrequests: ~\nhosts:\n"
        "- &a {name: a, vcpus: 1, ram_mb: 2, flavors: }\n"
        "- {<<: *a, name: b, count: 1, flavors: []}\n"
        "- {<<: *a, name: c, count: 0}\n"
    )
    hosts = {"a": Host("a", 1, 2), "b-1": Host("b-1", 1, 2, flavors=frozenset())}
    assert problem == Problem({}, hosts)


@pytest.mark.parametrize("empty", ["", "[]", "{}", "''", "null"])
@pytest.mark.parametrize("section", ["flavors", "hosts", "groups", "requests"])
def test_however_a_section_was_left_empty(read, section, empty):
    assert read(f"{section}: {empty}\r\n\x1a") == Problem({}, {})


def test_an_empty_number_is_announced(read, caplog):
    assert read(CLEAN.replace("2.5", "")).hosts["zürich-1"].cost == 1
    assert "cost of 'zürich' is empty" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("vcpus: 8", "vcpu: 8", "flavors.db: unknown key 'vcpu'; did you mean 'vcpus'"),
        ("requests", "wishes", "top level: unknown key 'wishes'; choose from flavors"),
        ("vcpus: 8, ", "", "flavors.db: 'vcpus' is missing"),
        ("vcpus: 8", "vcpus: 8, vcpus: 9", "flavors.db.vcpus: this key is given twice"),
        ("hosts:", "  db: {}\nhosts:", "flavors.db: this key is given twice"),
        ("vcpus: 8", "vcpus: 0.5", "flavors.db.vcpus: found 0.5; give a whole number"),
        ("vcpus: 8", "vcpus: ", "flavors.db.vcpus: found nothing; give a number"),
        ("1920", "-5", "hosts[0] (zürich).disks_gb[1]: found -5; give 0 or more"),
        ("1920", "2 TB", "found '2 TB'; give a number such as"),
        ("2.5", "nan", "cost: found nan"),
        ("2.5", "1e999", "cost: found inf"),
        ("[db]", "db", "flavors: found 'db'; give a list"),
        ("[db]", "[dbb]", "unknown flavor 'dbb'; did you mean 'db'"),
        ("{flavor: db", "{flavor: web", "unknown flavor 'web'; choose from db"),
        ("VGPU", "vcpus", "resources: 'vcpus' is a key of its own"),
        ("enabled: false", "enabled: maybe", "found 'maybe'; give true or false"),
        ("anti-affinity", "soft", "found 'soft'; give affinity or anti-affinity"),
        ("[0, 1]", "[0, 2]", "instances[0]: host 'zürich-1' has no drive 2"),
        ("count: 3", "count: 0", "requests[0].count: found 0; give 1 or more"),
        ("count: 3", "count: 1e9", "instances in all are over the limit"),
        ("count: 2", "count: 1e9", "hosts are over the limit"),
        ("groups:", "  - {name: zürich-2, vcpus: 1, ram_mb: 1}\ngroups:", "already"),
        ("  ring:", "\tring:", "indent with spaces, not tabs"),
        ("[40, 800]", "[40, 800", "line 2, column"),
        ("[40, 800]", "*sizes", "line 2: *sizes has no &sizes"),
        ("groups:", "---\ngroups:", "2 documents"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(InvalidProblem) as caught:
        read(CLEAN.replace(old, new))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found nothing"),
        ("[1, 2]", "top level: found"),
        ('{"hosts": [], "hosts": []}', "hosts: this key is given twice"),
        ('{"hosts": [\n{"name": "a" "vcpus": 1}]}', "line 2, column 14"),
        ('{"flavors": {"a": {"vcpus": true}}}', "found True; give a number"),
        ('{"flavors": {"a": {"vcpus": ' + "9" * 5000 + "}}}", "a number up to"),
        ("[" * 100_000, "levels deep"),
        ("hosts: " + "[" * 100_000, "nest"),
        ("hosts: " + "[" * 30 + "]" * 30, "levels deep"),
        (f"a: &a [{'1,' * 5000}]\nb: [{'*a,' * 5000}]", "aliases repeat over"),
        ("{[a]: 1}", "a key must be a name"),
        ("hosts: \x01", "plain text"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not text"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_files_that_are_no_problem(read, content, message):
    with pytest.raises(InvalidProblem, match=message):
        read(content)


def test_a_file_over_the_limit(read, monkeypatch):
    monkeypatch.setattr(document, "MAX_BYTES", 100)
    with pytest.raises(InvalidProblem, match="over the limit"):
        read(CLEAN)
