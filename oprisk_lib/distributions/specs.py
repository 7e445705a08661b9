"""Distributions from their form in a model file."""

import math
from collections.abc import Iterable
from dataclasses import MISSING, fields
from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np
from pydantic import Field, create_model

from oprisk_lib.distributions.adjusted import Affine, Blend, Capped
from oprisk_lib.distributions.base import Severity
from oprisk_lib.distributions.composite import Empirical, Mixture, Splice, Truncated, truncate
from oprisk_lib.distributions.families import FAMILIES
from oprisk_lib.distributions.frequency import FREQUENCIES, Frequency, Multiplied
from oprisk_lib.distributions.parameters import Count, NonNegative, Positive, Probability
from oprisk_lib.distributions.smoothed import Smoothed
from oprisk_lib.distributions.tabulated import Tabulated
from oprisk_lib.errors import InputError
from oprisk_lib.schema import Section, suggest, validate


class _Range(Section):
    threshold: NonNegative = 0.0
    upper: Positive = np.inf


class _MixtureSpec(_Range):
    components: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=1_000)]


class _Weight(Section):
    weight: Probability


class _SpliceSpec(Section):
    tail_weight: Annotated[Probability, Field(lt=1)]
    body: dict[str, Any]
    tail: dict[str, Any]


class _EmpiricalSpec(Section):
    amounts: Annotated[list[Positive], Field(min_length=1)]


class _SmoothedSpec(_EmpiricalSpec, _Range):
    pass


class _TabulatedSpec(_EmpiricalSpec):
    survival: list[Probability]
    shape: Positive


class _CappedSpec(Section):
    cap: Positive
    law: dict[str, Any]


class _AffineSpec(Section):
    factor: Positive = 1.0
    shift: NonNegative = 0.0
    law: dict[str, Any]


class _BlendSpec(Section):
    threshold: NonNegative
    weight: Annotated[NonNegative, Field(le=1)]
    internal: dict[str, Any]
    external: dict[str, Any]


class _MultipliedSpec(Section):
    factor: Annotated[Count, Field(ge=1)]
    law: dict[str, Any]


def severity_from_spec(spec: dict[str, Any], where: str = "severity") -> Severity:
    """The inverse of `Severity.spec`. `where` locates the distribution in error messages."""
    composites = [
        "mixture",
        "splice",
        "empirical",
        "smoothed",
        "tabulated",
        "affine",
        "capped",
        "blend",
    ]
    family, rest = _split_family(spec, [*FAMILIES, *composites], where)
    if family == "affine":
        affine = validate(_AffineSpec, rest, where)
        return Affine(severity_from_spec(affine.law, f"{where}.law"), affine.factor, affine.shift)
    if family == "capped":
        capped = validate(_CappedSpec, rest, where)
        return Capped(severity_from_spec(capped.law, f"{where}.law"), capped.cap)
    if family == "tabulated":
        return _tabulated(validate(_TabulatedSpec, rest, where), where)
    if family == "blend":
        return _blend(validate(_BlendSpec, rest, where), where)
    if family == "empirical":
        return Empirical(validate(_EmpiricalSpec, rest, where).amounts)
    if family == "smoothed":
        return _smoothed(validate(_SmoothedSpec, rest, where), where)
    if family == "splice":
        return _splice(validate(_SpliceSpec, rest, where), where)
    law: Severity
    if family == "mixture":
        mixture = validate(_MixtureSpec, rest, where)
        law, limits = _mixture(mixture.components, where), mixture
    else:
        limits = validate(_section_of(FAMILIES[family], _Range), rest, where)
        law = _build(FAMILIES[family], limits)
    law = truncate(law, limits.threshold, limits.upper)
    if isinstance(law, Truncated):
        _check_range(law, where)
    return law


def frequency_from_spec(spec: dict[str, Any], where: str = "frequency") -> Frequency:
    """The inverse of `Frequency.spec`."""
    family, rest = _split_family(spec, [*FREQUENCIES, Multiplied.family], where)
    if family == Multiplied.family:
        multiple = validate(_MultipliedSpec, rest, where)
        return Multiplied(frequency_from_spec(multiple.law, f"{where}.law"), multiple.factor)
    law = FREQUENCIES[family]
    return _build(law, validate(_section_of(law, Section), rest, where))


def _split_family(spec: dict[str, Any], known: Iterable[str], where: str) -> tuple[str, dict]:
    rest = dict(spec)
    family = rest.pop("family", None)
    if family not in list(known):
        problem = "is missing" if family is None else f"'{family}' is not a known distribution"
        raise InputError(f"{where}.family {problem}. {suggest(family, known)}")
    return family, rest


@cache
def _section_of(law: Any, base: type[Section]) -> Any:
    hints = get_type_hints(law, include_extras=True)
    keys: dict[str, Any] = {
        field.name: (hints[field.name], ... if field.default is MISSING else field.default)
        for field in fields(law)
    }
    return create_model(law.__name__, __base__=base, **keys)


def _build(law: Any, section: Section) -> Any:
    return law(**{field.name: getattr(section, field.name) for field in fields(law)})


def _mixture(components: list[dict[str, Any]], where: str) -> Mixture:
    weights, laws = [], []
    for index, component in enumerate(components):
        place, rest = f"{where}.components.{index}", dict(component)
        weight = {"weight": rest.pop("weight")} if "weight" in rest else {}
        weights.append(validate(_Weight, weight, place).weight)
        laws.append(severity_from_spec(rest, place))
    total = math.fsum(weights)
    if abs(total - 1) > 1e-6:
        raise InputError(f"The weights in {where}.components add to {total:g}. Make them add to 1.")
    return Mixture(tuple(weight / total for weight in weights), tuple(laws))


def _splice(spec: _SpliceSpec, where: str) -> Splice:
    body = severity_from_spec(spec.body, f"{where}.body")
    tail = severity_from_spec(spec.tail, f"{where}.tail")
    end, start = float(body.isf(0.0)), float(tail.isf(1.0))
    if end > start * (1 + 1e-9):
        raise InputError(
            f"{where}.body reaches {end:g}, beyond the start of the tail at {start:g}. "
            "Give the body an 'upper' limit and the tail a 'threshold' at the same amount."
        )
    return Splice(body, tail, spec.tail_weight)


def _smoothed(spec: _SmoothedSpec, where: str) -> Smoothed:
    if min(spec.amounts) < spec.threshold or max(spec.amounts) > spec.upper:
        raise InputError(
            f"{where}.amounts run from {min(spec.amounts):g} to {max(spec.amounts):g}, outside "
            f"the distribution's range of {spec.threshold:g} to {spec.upper:g}. Widen that range."
        )
    return Smoothed(spec.amounts, spec.threshold, spec.upper)


def _tabulated(spec: _TabulatedSpec, where: str) -> Tabulated:
    is_ordered = np.all(np.diff(spec.amounts) >= 0) and np.all(np.diff(spec.survival) < 0)
    if len(spec.amounts) != len(spec.survival) or spec.survival[0] != 1 or not is_ordered:
        raise InputError(
            f"{where} is not a table of quantiles. Give one survival for each amount, with the "
            "amounts ascending and the survival falling from 1."
        )
    return Tabulated(spec.amounts, spec.survival, spec.shape)


def _blend(spec: _BlendSpec, where: str) -> Blend:
    internal = severity_from_spec(spec.internal, f"{where}.internal")
    external = severity_from_spec(spec.external, f"{where}.external")
    if (start := float(external.isf(1.0))) < spec.threshold * (1 - 1e-9):
        raise InputError(
            f"{where}.external starts at {start:g}, under the blend's threshold of "
            f"{spec.threshold:g}. Give the external distribution a 'threshold' at the same amount."
        )
    return Blend(internal, external, spec.threshold, spec.weight)


def _check_range(law: Truncated, where: str) -> None:
    if not (law.threshold < law.upper and law.log_mass > -600):
        raise InputError(
            f"{where} has no probability between its threshold {law.threshold:g} and its upper "
            f"limit {law.upper:g}. Widen that range or correct the parameters."
        )
