"""Assertions that a figure can be read: in grey, and with no label lost."""

from itertools import combinations
from unittest.mock import patch

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.text import Text


def lightness(colour):
    return float(np.dot(to_rgb(colour), [0.299, 0.587, 0.114]))


def assert_differ_in_grey(patches):
    for one, other in combinations(patches, 2):
        shades = lightness(one.get_facecolor()), lightness(other.get_facecolor())
        assert one.get_hatch() != other.get_hatch() or abs(shades[0] - shades[1]) > 0.15


def assert_legible(figure):
    """No label is clipped by the figure's edge, or printed over another."""
    boxes = {}
    FigureCanvasAgg(figure).draw()
    figure.set_layout_engine("none")

    def note_place(text, renderer):
        if text.get_visible() and text.get_text():
            boxes[text] = text.get_window_extent(renderer).padded(-1)

    with patch.object(Text, "draw", note_place):
        figure.canvas.draw()
    assert len(boxes) > 10
    clipped = [
        text
        for text, box in boxes.items()
        if not all(figure.bbox.contains(*corner) for corner in box.corners())
    ]
    assert clipped == []
    assert [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])] == []
