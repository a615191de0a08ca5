"""``consolidate`` and ``drain`` on a live cloud: the page, and the search's flags."""

from unittest import mock

from nova_diskanti import engine
from nova_diskanti.files import moves

from .passes import Site


def test_a_live_cloud_gives_a_page_and_follows_the_flags(cloud, monkeypatch, capsys):
    site = Site(cloud)
    first, _ = site.host("dear", 10, "<b>one</b>", "two")
    site.host("cheap", 1)
    cloud.configure({"diskanti": {"solver": "highs"}})
    run = site.command(monkeypatch, capsys)
    monkeypatch.setattr(moves, "MOST_LISTED", 1)
    search = mock.Mock(wraps=engine.consolidate)
    monkeypatch.setattr(engine, "consolidate", search)

    page = run("consolidate", "--format=html")
    assert "Save 90% of the cost with 2 moves" in page
    assert f"&lt;b&gt;one&lt;/b&gt; ({first['id']})" in page
    assert search.call_args.kwargs == {"solver": "highs", "seed": 0}
    assert "2 moves to drain dear" in run("drain", "dear", "--format=html")

    assert "and 1 more" in run("consolidate", "--solver=auto", "--seed=7")
    assert search.call_args.kwargs == {"solver": "auto", "seed": 7}
    assert "and 1 more" not in run("consolidate", "--full")

    run("consolidate", "--apply", "--format=html", status=2)
    run("consolidate", "--apply", "--solver=cplex", status=2)
    assert not site.asked
    assert "and 1 more" not in run("consolidate", "--apply", "--full", "--seed=3")
    assert (search.call_args.kwargs["seed"], len(site.asked)) == (3, 2)
