"""No setting can buy unbounded time or memory, and money is not taken for its logarithm."""

import json
import re
from typing import Annotated, get_args, get_origin

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from scipy import stats

from oprisk_lib import LDA, InputError, formats, read_losses
from oprisk_lib.aggregation import Model, total
from oprisk_lib.aggregation import model as model_file
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.distributions import FAMILIES, FREQUENCIES, specs
from oprisk_lib.files import LARGEST_STUDY, parse_value
from oprisk_lib.model.study import Study, load_study
from oprisk_lib.schema import Section, suggest, validate


def kinds(annotation, path=(), limits=()):
    """Each plain type or container under a schema, with its key and the constraints on it."""
    origin, members = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        more = [one for extra in members[1:] for one in getattr(extra, "metadata", [extra])]
        yield from kinds(members[0], path, (*limits, *more))
    elif origin in (list, tuple, dict):
        yield list, path, limits
        yield from kinds(members[-1 if origin is dict else 0], (*path, "0"))
    elif origin:
        for member in members:
            yield from kinds(member, path, limits)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield from kinds(field.annotation, (*path, name), field.metadata)
    else:
        yield annotation, path, limits


def nested(path, value):
    return {path[0]: nested(path[1:], value)} if path else value


def one_unit(severity, **frequency):
    return {
        "units": [{"frequency": {"family": "poisson", "rate": 4} | frequency, "severity": severity}]
    }


def test_every_whole_number_has_an_upper_bound():
    defined = [one for module in (specs, model_file) for one in vars(module).values()]
    schemas = [one for one in defined if isinstance(one, type) and issubclass(one, Section)]
    schemas += [specs._section_of(one, Section) for one in (FAMILIES | FREQUENCIES).values()]
    unbounded = {
        ".".join(path)
        for schema in (Study, *schemas)
        for kind, path, limits in kinds(schema)
        if kind is int and not any(hasattr(one, "le") or hasattr(one, "lt") for one in limits)
    }
    assert unbounded == {"format"}, "Give each a Field(le=...), or the type schema.Whole."


@pytest.mark.parametrize(
    ("kind", "excess"), [(list, [0] * 1_000_001), (str, "x" * 100_001)], ids=["list", "text"]
)
def test_every_list_and_text_of_a_study_is_bounded_by_name(kind, excess):
    paths = {path for found, path, _ in kinds(Study) if found is kind}
    assert len(paths) > 30
    for path in paths:
        with pytest.raises(InputError, match=rf"^{'.'.join(path)} has .* the limit is") as error:
            validate(Study, nested(path, excess))
        assert len(str(error.value)) < 250


@pytest.mark.parametrize(
    "setting",
    [
        "data.end=9999-12-31",
        "data.start=0001-01-01",
        "fit_tests.replicates=1e8",
        "fit_tests.significance=1e-320",
        "sensitivity.confidence=0.999999999",
        "simulation.threads=1000000",
        "severity.bodies=" + json.dumps(["gamma"] * 101),
        "severity.force={family: lognormal, mu: 80, sigma: 3}",
        "units.groups={? " + "x" * 2001 + ": BL1}",
        "report.title=" + "x" * 2001,
    ],
    ids=lambda setting: setting[:30],
)
def test_a_setting_is_refused_before_the_losses_are_read(tmp_path, setting):
    with pytest.raises(InputError, match="^" + setting.partition("=")[0]):
        load_study(tmp_path / "absent.csv", [setting])


def test_lavish_use_is_within_the_bounds():
    data = {"file": "a.csv", "start": 1900, "as_of": "9999-12-31"}
    content = {
        "data": data | {"exclude": {"id": list(range(50_000))}},
        "severity": {"force": "gamma", "reason": "word " * 1_000},
        "fit_tests": {"replicates": 9_999, "effective_size": 1e12, "seed": 2**128},
    }
    assert validate(Study, content).fit_tests.replicates == 9_999
    Model.from_spec(one_unit({"family": "empirical", "amounts": [1.0] * 50_000}))


def test_files_and_values_are_bounded_in_size_and_depth(tmp_path):
    study = tmp_path / "study.json"
    study.write_text(json.dumps(nested(["units", "overrides", "a", "severity", *"x" * 60], 1)))
    with pytest.raises(InputError, match="nests over 50 levels"):
        load_study(study)
    with pytest.raises(InputError, match="nests over 50 levels"):
        parse_value("[" * 60 + "]" * 60)
    study.write_bytes(b" " * (LARGEST_STUDY + 1))
    with pytest.raises(InputError, match="is over 20,000,000 bytes"):
        load_study(study)


def test_thousands_of_business_lines_are_refused_only_as_units():
    days = pd.date_range("2000-01-01", periods=5_000)
    lines = [f"Branch {number}" for number in range(5_000)]
    table = pd.DataFrame({"date": days, "amount": np.arange(1.0, 5_001), "business_line": lines})
    losses = read_losses(table)
    with pytest.raises(InputError, match=r"5,000 groups.* data\.business_lines"):
        LDA(losses, approach="bottom_up")
    assert len(LDA(losses, approach="bottom_up", units={"by": "event_type"}).units()) == 1
    assert suggest("Branch", lines).endswith("Branch 99, and 4,900 others.")
    with pytest.raises(InputError, match=r"Lower fit_tests\.replicates to 20,000"):
        LDA(losses, fit_tests={"replicates": 99_999}, frequency={"period": "day"})


def test_a_model_file_is_bounded():
    severity = {"family": "exponential", "scale": 1}
    with pytest.raises(InputError, match="periods_per_year is 1000000"):
        Model.from_spec(one_unit(severity, periods_per_year=10**6))
    with pytest.raises(InputError, match=r"units\.0\.name has a text of 100,000"):
        Model.from_spec({"units": [{"name": "x" * 100_000}]})
    with pytest.raises(InputError, match="units has 4,001 entries"):
        Model.from_spec({"units": one_unit(severity)["units"] * 4_001})
    with pytest.raises(InputError, match="losses to simulate"):
        total.simulate(Model.from_spec(one_unit(severity, rate=1e12)), SimulationSettings(), 0.999)


@pytest.mark.parametrize(
    ("mu", "sigma"), [(80, 3), (25_000, 2), (25_000, 60_000), (9, 5_000), (25, 10)]
)
def test_money_given_for_mu_and_sigma_is_told_the_parameters_that_it_means(mu, sigma):
    with pytest.raises(InputError, match="mu is the natural logarithm") as error:
        Model.from_spec(one_unit({"family": "lognormal", "mu": mu, "sigma": sigma}))
    told = re.search(r"write mu: (\S+) and sigma: (\S+)\. ", str(error.value))
    meant = stats.lognorm(float(told[2]), scale=np.exp(float(told[1])))
    assert (meant.mean(), meant.std()) == pytest.approx((mu, sigma), rel=1e-4)
    alone = re.search(r"only sigma is money, write sigma: (\S+)\. ", str(error.value))
    if alone:
        assert stats.lognorm(float(alone[1]), scale=np.exp(mu)).std() == pytest.approx(sigma, 1e-4)
    assert bool(alone) == (mu == 9)


MONEY = {"family": "lognormal", "mu": 80, "sigma": 3}
TAIL = {"family": "gpd", "shape": 0.5, "scale": 1e4, "threshold": 1e5}


def splice(body, tail=TAIL):
    return {"family": "splice", "tail_weight": 0.1, "body": body | {"upper": 1e5}, "tail": tail}


@pytest.mark.parametrize(
    ("severity", "place"),
    [
        (MONEY | {"family": "log_t", "df": 4}, ""),
        ({"family": "log_gamma", "shape": 2, "rate": 1e-4}, ""),
        (splice(MONEY), ".body"),
        (splice(MONEY | {"mu": 9, "sigma": 25_000}), ".body"),
        (splice(MONEY | {"mu": 9}, MONEY | {"threshold": 1e5}), ".tail"),
        ({"family": "capped", "cap": 1e6, "law": MONEY}, ".law"),
        ({"family": "mixture", "components": [MONEY | {"weight": 1}]}, ".components.0"),
    ],
)
def test_money_on_a_log_scale_is_found_wherever_it_stands(severity, place):
    with pytest.raises(InputError, match=rf"^units\.0\.severity{place}[: ].*logarithm"):
        Model.from_spec(one_unit(severity))


@pytest.mark.parametrize(
    "severity",
    [
        MONEY | {"mu": 28},  # A median of 10^12, as in rials.
        MONEY | {"mu": -20, "sigma": 9, "threshold": 1e4},  # Fits that ran along a ridge.
        splice(MONEY | {"mu": 39, "sigma": 12}),
    ],
)
def test_extreme_but_real_parameters_are_taken(severity):
    assert Model.from_spec(one_unit(severity)).expected_loss() > 0


@pytest.mark.parametrize("value", [-0.0, -1e-9])
def test_what_rounds_to_zero_has_no_sign(value):
    assert (formats.count(value), formats.fixed(value), formats.share(value)) == (
        "0",
        "0.00",
        "0.0%",
    )
    assert formats.in_full(-0.0) == formats.amount(-0.0) == formats.Money().exact(-0.0) == "0"
    assert formats.count(-0.6) == "−1"
