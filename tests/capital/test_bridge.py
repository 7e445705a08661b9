"""The bridge between two models, against changes whose effect is known."""

import math
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pytest
from scipy import optimize, stats

from oprisk_lib.aggregation import Model, fft, total
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.bridge import Bridge, Footing, Position, bridges, shared_units

LEVEL = 0.999


def unit(name="a", rate=20.0, scale=1000.0, **more):
    severity = {"family": "gamma", "shape": 1.0, "scale": scale}
    frequency = {"family": "poisson", "rate": rate}
    return {"name": name, "frequency": frequency, "severity": severity} | more


def exact(rate=20.0, scale=1000.0, level=LEVEL):
    """Given their number, exponential losses add up to a gamma variable."""
    counts = np.arange(1, 300)
    weights = stats.poisson.pmf(counts, rate)

    def beyond(amount):
        return weights @ stats.gamma.sf(amount, counts) - (1 - level)

    return scale * optimize.brentq(beyond, 1e-6, 500)


def position(*units, dependence=None, level=LEVEL, scope=None, **adjustments):
    model = Model.from_spec({"units": list(units or [unit()]), "dependence": dependence})
    car = adjustments.pop("car", None) or total.estimate(model, level).var.value
    footings = {one.name: Footing(scope=scope) for one in model.units if not one.adds_to}
    return Position(model, level, Adjustments(car, **adjustments), footings)


def moved(before, after):
    """The steps that are not zero, once the sums and the way back have been checked."""
    there, back = bridges(before, after), bridges(after, before)
    for one, other in zip(there, back, strict=True):
        assert reduce(add, one.steps.values()) == one.change == one.after - one.before
        assert one.steps == {name: -size for name, size in other.steps.items()}
    assert (there[0].before, there[0].after) == (before.adjustments.car, after.adjustments.car)
    return {name: size for name, size in there[1].steps.items() if size}


def near(**steps):
    """Each of two capitals of about 50,000 is within the FFT's tolerance."""
    return pytest.approx(steps, abs=2 * 50_000 * fft.TOLERANCE)


def test_a_run_against_itself():
    assert moved(position(), position()) == {}


def test_only_the_rate():
    assert moved(position(), position(unit(rate=25))) == near(frequency=exact(25) - exact())


def test_amounts_times_1_1_are_ten_per_cent_of_severity():
    before = position()
    steps = moved(before, position(unit(scale=1100)))
    assert steps == pytest.approx({"severity": 0.1 * before.adjustments.car}, rel=1e-9)


def overridden(severity, frequency, rate=20.0, scale=1000.0):
    spec = unit(rate=frequency * rate, scale=scale)
    spec["severity"] = {"family": "affine", "factor": severity, "shift": 0, "law": spec["severity"]}
    return replace(position(spec), factors=lambda _: (severity, frequency))


@pytest.mark.parametrize("factors", [(1.5, 1.0), (1.0, 1.3), (0.7, 1.1)])
def test_a_new_or_changed_override_is_a_step_of_its_own(factors):
    after = exact(20 * factors[1], 1000 * factors[0])
    assert moved(position(), overridden(*factors)) == near(overrides=after - exact())
    change = after - exact(20 * 0.9, 1000 * 1.1)
    assert moved(overridden(1.1, 0.9), overridden(*factors)) == near(overrides=change)


def test_an_override_that_stays_is_no_step_and_one_that_comes_with_a_refit_is_apart():
    refitted = overridden(1.5, 1.0, scale=1100.0)
    assert moved(overridden(1.5, 1.0), refitted) == near(severity=0.15 * exact())
    assert moved(position(), refitted) == near(overrides=0.525 * exact(), severity=0.125 * exact())


def test_an_override_under_a_cap_is_one_step():
    def capped(spec):
        return spec | {"severity": {"family": "capped", "cap": 2000.0, "law": spec["severity"]}}

    (scaled,) = overridden(1.5, 1.0).model.spec()["units"]
    after = replace(position(capped(scaled)), factors=lambda _: (1.5, 1.0))
    assert list(moved(position(capped(unit())), after)) == ["overrides"]


@pytest.mark.parametrize("factor", np.linspace(1.1, 2, 6))
def test_an_override_that_comes_with_a_cap_too_high_to_bind_is_all_of_the_change(factor):
    (scaled,) = overridden(factor, 1.0).model.spec()["units"]
    scaled["severity"] = {"family": "capped", "cap": 1e6, "law": scaled["severity"]}
    after = replace(position(scaled), factors=lambda _: (factor, 1.0))
    steps = {"severity": 0} | moved(position(), after)
    assert steps == near(overrides=(factor - 1) * exact(), severity=0)


def test_only_the_level():
    assert moved(position(), position(level=0.99)) == near(level=exact(level=0.99) - exact())


def test_frequency_and_severity_share_their_joint_effect():
    more = exact(25) - exact()
    expected = near(frequency=1.05 * more, severity=0.1 * (exact() + more / 2))
    assert moved(position(), position(unit(rate=25, scale=1100))) == expected


def test_a_new_threshold_moves_both_distributions_in_one_step():
    before, after = position(scope=0), position(unit(rate=25, scale=1100), scope=500)
    assert moved(before, after) == near(threshold=exact(25, 1100) - exact())
    assert {"frequency", "severity"}.isdisjoint(bridges(before, after)[0].steps)
    assert moved(before, position(unit(scale=1100), scope=500)).keys() == {"severity"}


def test_a_simulated_headline_leaves_its_noise_to_the_engine():
    before, after = position(), position(unit(rate=25), car=exact(25) + 700)
    assert moved(before, after) == near(frequency=exact(25) - exact(), engine=700)
    assert moved(after, after) == {}


def test_last_bits_of_another_platform_are_no_step_for_the_engine():
    car = position().adjustments.car * (1 + 1e-9)
    assert moved(position(car=car), position(unit(rate=25))).keys() == {"frequency"}


SUM, B = {"method": "sum"}, unit("b", 25)


def test_units_and_scenarios():
    both = position(unit(), B, dependence=SUM)
    assert moved(position(), both) == near(units=exact(25))
    assert moved(both, position(B, unit(), dependence=SUM)) == {}
    scenario = unit("flood", 5, adds_to="a")
    assert moved(position(), position(unit(), scenario)) == near(units=exact(25) - exact())


def test_only_the_dependence():
    steps = moved(position(unit(), B, dependence=SUM), position(unit(), B))
    assert steps == near(dependence=exact(45) - exact() - exact(25))


@pytest.mark.parametrize("others", [[], [unit("d", 25)]], ids=["top-down", "regrouped"])
def test_models_that_share_no_unit_have_no_steps_for_distributions(others):
    before, after = position(unit("c"), *others, dependence=SUM), position(unit(), B)
    expected = {"dependence": exact(45) - exact() - exact(25)}
    expected |= {} if others else {"units": exact(25)}
    assert moved(before, after) == near(**expected)
    assert list(bridges(before, after)[0].steps) == ["units", "dependence", "level", "engine"]


def test_a_unit_is_regrouped_by_a_cell_that_moves_but_not_by_a_new_one():
    x, y = frozenset({("x", "x")}), frozenset({("y", "y")})
    assert shared_units({"a": Footing(x)}, {"a": Footing(x | y)}) == ["a"]
    assert shared_units({"a": Footing(x, y)}, {"a": Footing(x | y)}) == []
    assert shared_units({"a": Footing(x | y)}, {"a": Footing(x, y)}) == []


def test_a_copulas_seed_and_order_of_units_are_sampling_and_not_dependence():
    copula = {"method": "gaussian", "correlation": 0.3, "years": 5000}
    before = position(unit(), B, dependence=copula)
    assert moved(before, position(B, unit(), dependence=copula | {"seed": 2})).keys() == {"engine"}
    tighter = position(unit(), B, dependence=copula | {"correlation": 0.9})
    assert moved(before, tighter).keys() == {"dependence"}
    assert moved(before, position(unit(), dependence=copula)).keys() == {"units"}


def test_adjustments():
    car = position().adjustments.car
    after = position(scored=1.1 * car, offered=200, cap=0.2, provided=20_000)
    expected = {"scores": 0.1 * (car - 20_000), "insurance": -200, "expected_loss": -20_000}
    assert moved(position(), after) == pytest.approx(expected)
    assert bridges(position(), after)[0].change == 0


def test_an_infinite_mean_has_finite_steps():
    wild = position(unit(severity={"family": "lomax", "shape": 0.9, "scale": 10}))
    provided = replace(wild, adjustments=replace(wild.adjustments, provided=math.inf))
    steps = moved(position(provided=20_000), provided)
    assert steps == pytest.approx(
        {"severity": wild.adjustments.car - exact(), "expected_loss": 2e4}, rel=1e-3
    )


def test_random_steps_add_up_exactly_and_zeros_stay():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        figures = rng.lognormal(rng.uniform(-5, 25), rng.choice([1e-9, 0.05, 1]), 6).tolist()
        sizes = dict(zip("abcde", np.diff(figures).tolist(), strict=True)) | {"still": 0.0}
        bridge = Bridge.settled(figures[0], figures[-1], sizes)
        assert bridge.steps == pytest.approx(sizes, rel=0, abs=16 * math.ulp(max(figures)))
        assert bridge.steps["still"] == 0
        move = figures[-1] - figures[0]
        if min(abs(size) for size in sizes.values() if size) < min(figures):
            assert math.fsum(bridge.steps.values()) == bridge.change == move
        assert abs(bridge.change - move) <= math.ulp(max(figures))
