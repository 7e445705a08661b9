"""The figures' ticks, labels and lines."""

import math

import numpy as np
import pytest
from readable_figures import lightness

from oprisk_lib.report import style


def test_ticks_lose_only_their_trailing_zeros():
    values = 0, 0.5, 100, 10_000, 1.5e6, 1.05e9, 2e7, 1e-9
    assert list(map(style.tick, values)) == [
        *("0", "0.5", "100", "10,000", "1.5m", "1.05bn", "20m", "10⁻⁹")
    ]


@pytest.mark.parametrize(("low", "high", "most"), [(13e3, 95e3, 8), (800, 8e5, 2), (1, 1e12, 3)])
def test_log_ticks_keep_their_distance(low, high, most):
    places, _ = style.log_ticks(*np.log10([low, high]), most)
    assert np.diff(places).min() > math.log10(high / low) / (most + 1)


@pytest.mark.parametrize(("width", "lines"), [(16, 2), (33, 3), (60, 1)])
def test_long_labels_that_differ_at_the_end_stay_apart(width, lines):
    names = [f"Division for {'International Wholesale ' * 5}number {n}" for n in (0, 1)]
    first, second = (style.wrapped(name, width, lines).split("\n") for name in names)
    assert first != second
    assert first[0].startswith("Division for")
    assert (len(first), max(map(len, first)) <= width) == (lines, True)


def test_lines_differ_in_dash_and_show_on_white():
    assert len({line["linestyle"] for line in style.LINES}) == len(style.LINES)
    assert max(lightness(line["color"]) for line in style.LINES) < 0.65
