"""A benchmark's table is written into its page, and a worse figure then fails it."""

from benchmarks import results
from benchmarks.results import Column, Table


def test_a_table_is_recorded_and_guards_its_figures(tmp_path, monkeypatch):
    page = tmp_path / "results.md"
    page.write_text("Before.\n\n<!-- t -->\n\n\nAfter.\n")
    monkeypatch.setattr(results, "PAGE", page)
    monkeypatch.setattr(results, "OUT", tmp_path)
    table = Table("t", "model", [Column("hits", may_fall=1), Column("bytes", ",d", may_rise=10)])

    assert not table.report([("a", [90, 2000]), ("b", [None, "too large"])], record=True)
    recorded = page.read_text()
    assert recorded.endswith("| a | 90.0 | 2,000 |\n| b |  | too large |\n\nAfter.\n")
    for figures, is_worse in (([89.5, 2010], False), ([88.9, 2000], True), ([95, 2011], True)):
        assert table.report([("a", figures)], record=False) == is_worse
    assert page.read_text() == recorded
