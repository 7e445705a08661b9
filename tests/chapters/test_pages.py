"""What the body chapters print: symbols, stated conclusions, and figures that can be read."""

import math
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from oprisk_lib.validation.sensitivity import LEVEL, NUMERICAL, PARAMETERS, Range

from oprisk_lib.data.describe import cell_title
from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES, UNASSIGNED
from oprisk_lib.distributions import Lognormal
from oprisk_lib.fitting import Fit
from oprisk_lib.fitting.sample import Sample
from oprisk_lib.formats import Money
from oprisk_lib.model.cases import LARGEST, LAW
from oprisk_lib.report import style
from oprisk_lib.report.figures import capital, sensitivity, summary
from oprisk_lib.report.figures import tails as units
from oprisk_lib.report.grid import Grid
from oprisk_lib.report.sentences import sensitivity as sensitivity_sentences
from oprisk_lib.report.tables import aggregation, data, fits
from oprisk_lib.report.tables import sensitivity as sensitivity_tables

EUROS = Money("EUR")
CELLS = [(line, kind) for line in BUSINESS_LINES for kind in EVENT_TYPES]
NAMES = list(map(cell_title, CELLS))


def test_parameters_have_symbols_and_stop_where_their_errors_do():
    estimates = {"weight 1": 0.58331, "mu 1": 6.39612, "tail sigma": 1.5, "scale": 23_721.0}
    errors = dict(zip(estimates, [0.062, 0.014, math.nan, 1104], strict=True))
    text = fits.parameters(Fit(Lognormal(0, 1), 0, 9, estimates, errors))
    assert " ".join(text.split()) == (
        "w = 0.583 (0.062); μ₁ = 6.396 (0.014); tail σ = 1.500; scale = 23,700 (1,100)"
    )
    assert list(fits.parameter_columns({"sigma": 1, "shape": 2})) == ["σ", "Shape"]


def test_the_range_over_laws_owns_up_to_those_with_an_infinite_mean():
    def caveat(verdict):
        rivals = {"car": [2.0, 108.0], "chosen": [True, False], "verdict": ["Selected", verdict]}
        return sensitivity_sentences.set_aside([pd.DataFrame(rivals)])

    assert "up to 54 times capital" in caveat("Rejected: infinite mean")
    assert "up to 54 times capital" in caveat("Benchmark only: infinite mean")
    assert caveat("Rejected: fails the Anderson-Darling test; infinite mean") == ""


def test_a_file_without_business_lines_has_one_row_and_no_total_of_it():
    events = pd.DataFrame({"business_line": UNASSIGNED, "event_type": ["a", "b"], "amount": [2, 1]})
    by_cell = events.set_index(["business_line", "event_type"])["amount"]
    assert data.matrix(Grid.of(events), by_cell).printed().to_frame().to_numpy().tolist() == [
        ["All", 2, 1, 3]
    ]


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


def lightness(colour):
    return float(np.dot(to_rgb(colour), [0.299, 0.587, 0.114]))


def assert_differ_in_grey(patches):
    for one, other in combinations(patches, 2):
        shades = lightness(one.get_facecolor()), lightness(other.get_facecolor())
        assert one.get_hatch() != other.get_hatch() or abs(shades[0] - shades[1]) > 0.15


def test_lines_differ_in_dash_and_show_on_white():
    assert len({line["linestyle"] for line in style.LINES}) == len(style.LINES)
    assert max(lightness(line["color"]) for line in style.LINES) < 0.65


def tornado():
    drivers = NUMERICAL, PARAMETERS, LAW, LARGEST, LEVEL
    ranges = [Range(driver, 4e7 / 2**k, 4e7 * 9**k) for k, driver in enumerate(drivers)]
    return sensitivity.tornado(ranges, 4e7, EUROS)


def waterfall():
    steps = [{"title": "Size of losses", "change": 3e6}, {"title": "Insurance", "change": -1e6}]
    return capital.waterfall({"before": 4e7, "after": 4.2e7, "steps": steps}, "Capital", EUROS)


def test_kinds_of_bar_differ_in_grey():
    assert_differ_in_grey(kinds := tornado().legends[0].get_patches())
    assert len(kinds) == 5
    assert_differ_in_grey(waterfall().axes[0].patches[:3])


def correlations():
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(len(NAMES), 30)))
    return capital.correlations(SimpleNamespace(names=NAMES, matrix=matrix))


def tails():
    amounts = Lognormal(9, 2).isf(np.linspace(0.001, 0.999, 300))
    many = dict.fromkeys(NAMES, SimpleNamespace(sample=Sample.of(amounts)))
    return next(units.tails(many, dict.fromkeys(NAMES, Lognormal(9, 2)), EUROS))


def heat_map():
    labels = [f"{n} A CATEGORY WITH A VERY LONG NAME OF THE BANK'S OWN MAKING" for n in range(20)]
    cells = pd.MultiIndex.from_product([labels, labels], names=["business_line", "event_type"])
    amounts = pd.Series(np.arange(1.0, len(cells) + 1), cells, name="amount")
    return capital.heat_map(Grid.of(amounts.reset_index()), amounts)


def observed_years():
    years = pd.DataFrame({"total": np.geomspace(1e6, 1e9, 40), "complete": True}, range(1980, 2020))
    years.loc[2019, "complete"] = False
    measures = SimpleNamespace(car=4e9, risk_appetite=2e8, expected_loss=math.inf)
    return capital.observed_years(years, measures, measures, EUROS)


def overview(count=40, interval=(3.9e9, math.inf, 0.9), names=NAMES):
    totals = np.geomspace(1e6, 1e9, count)
    years = pd.DataFrame({"total": totals, "complete": True}, range(2020 - count, 2020))
    shares = pd.Series(1 / len(names), sorted(names, key=len, reverse=True))
    return summary.overview(years, 4e9, interval, shares, EUROS, is_low=count > 30)


def short_overview():
    return overview(2, (0, 1e13, 0.9), [name.upper() * 2 for name in NAMES])


def test_the_overview_draws_the_years_capital_its_interval_and_shares_that_add_up():
    left, right = overview(3, (2e9, 9e9, 0.9)).axes
    *years, interval = left.patches
    assert [bar.get_height() for bar in years] == pytest.approx([1e6, 10**7.5, 1e9])
    assert (interval.get_y(), interval.get_height()) == (2e9, 7e9)
    assert left.lines[0].get_ydata() == 4e9
    assert sum(bar.get_width() for bar in right.patches) == pytest.approx(1)
    assert len(overview(interval=None, names=NAMES[:1]).axes) == 1


@pytest.mark.parametrize(
    "draw",
    [correlations, tails, heat_map, observed_years, tornado, waterfall, overview, short_overview],
)
def test_no_label_is_clipped_or_overprinted_with_many_units_or_long_names(draw, monkeypatch):
    figure, boxes = draw(), {}
    FigureCanvasAgg(figure).draw()
    figure.set_layout_engine("none")

    def note_place(text, renderer):
        if text.get_visible() and text.get_text():
            boxes[text] = text.get_window_extent(renderer).padded(-1)

    monkeypatch.setattr(Text, "draw", note_place)
    figure.canvas.draw()
    assert len(boxes) > 10
    assert [
        t for t, box in boxes.items() if not all(figure.bbox.contains(*p) for p in box.corners())
    ] == []
    assert [
        pair for pair in combinations(boxes, 2) if boxes[pair[0]].overlaps(boxes[pair[1]])
    ] == []


def test_a_law_with_no_rival_is_not_shown_as_free_of_doubt():
    ranges = [Range(PARAMETERS, 8, 12), Range(LAW, 10, 10)]
    interval = SimpleNamespace(confidence=0.9, low=8, high=12, covers_form=False)
    assert "could not be measured" in sensitivity_sentences.headline(interval, ranges, EUROS)
    table = sensitivity_tables.sources(ranges, 10, EUROS).printed().to_frame()
    assert table[["From", "To", "Down", "Up"]].isna().sum(axis=1).tolist() == [0, 4]
    (axes,) = sensitivity.tornado(ranges, 10, EUROS).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [PARAMETERS]


def test_the_steps_mark_capital_at_risk_and_call_adjusted_only_what_is():
    steps = [{"title": title, "car": 9.0} for title in ("History", "Scenarios", "Insurance")]
    assert list(aggregation.steps(steps, 2, EUROS).printed().strong) == [1]
    assert "adjusted" in aggregation.steps(steps, 2, EUROS).printed().note
    assert "adjusted" not in aggregation.steps(steps, 3, EUROS).printed().note
