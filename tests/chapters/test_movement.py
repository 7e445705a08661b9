"""The waterfall of the movement chapter. The tests of `oprisk diff` cover its tables."""

from readable_figures import assert_differ_in_grey, assert_legible

from oprisk_lib.chapters.movement import waterfall
from oprisk_lib.formats import Money


def drawn():
    steps = [{"title": "Size of losses", "change": 3e6}, {"title": "Insurance", "change": -1e6}]
    return waterfall({"before": 4e7, "after": 4.2e7, "steps": steps}, Money("EUR"))


def test_kinds_of_bar_differ_in_grey():
    assert_differ_in_grey(drawn().axes[0].patches[:3])


def test_no_label_is_clipped_or_overprinted_with_many_units_or_long_names():
    assert_legible(drawn())
