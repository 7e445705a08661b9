"""Building distributions from their form in a model file, and checking what a user typed."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import MISSING, fields
from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np
from pydantic import Field, create_model

from oprisk_lib.distributions.base import Severity
from oprisk_lib.distributions.composite import (
    Affine,
    Blend,
    Capped,
    Mixture,
    Splice,
    Truncated,
    truncate,
)
from oprisk_lib.distributions.empirical import Empirical, Smoothed, Tabulated
from oprisk_lib.distributions.families import FAMILIES
from oprisk_lib.distributions.frequency import FREQUENCIES, Frequency, Multiplied
from oprisk_lib.distributions.parameters import (
    LOG_SCALE,
    SHAPE,
    Count,
    NonNegative,
    Positive,
    Probability,
)
from oprisk_lib.errors import InputError
from oprisk_lib.schema import Section, suggest, validate


class _Range(Section):
    threshold: NonNegative = 0.0
    upper: Positive = np.inf

    def restrict(self, severity: Severity, where: str) -> Severity:
        """`severity` truncated to this range, in which it must have some probability."""
        severity = truncate(severity, self.threshold, self.upper)
        if isinstance(severity, Truncated) and not (
            self.threshold < self.upper and severity.log_mass > -600
        ):
            raise InputError(
                f"{where} has no probability between its threshold {self.threshold:g} and its "
                f"upper limit {self.upper:g}. Widen that range or correct the parameters."
            )
        return severity


class _SeveritySpec(Section):
    """The keys of one kind of severity that is not a parametric family."""

    @abstractmethod
    def build(self, where: str) -> Severity:
        """The distribution. `where` locates it in error messages."""


class _Weight(Section):
    weight: Probability


class _MixtureSpec(_Range, _SeveritySpec):
    components: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=1_000)]

    def build(self, where: str) -> Severity:
        weights = []
        parts = []
        for index, component in enumerate(self.components):
            place = f"{where}.components.{index}"
            rest = dict(component)
            weight = {"weight": rest.pop("weight")} if "weight" in rest else {}
            weights.append(validate(_Weight, weight, place).weight)
            parts.append(severity_from_spec(rest, place))
        total = math.fsum(weights)
        if abs(total - 1) > 1e-6:
            raise InputError(
                f"The weights in {where}.components add to {total:g}. Make them add to 1."
            )
        mixture = Mixture(tuple(weight / total for weight in weights), tuple(parts))
        return self.restrict(mixture, where)


class _SpliceSpec(_SeveritySpec):
    tail_weight: Annotated[Probability, Field(lt=1)]
    body: dict[str, Any]
    tail: dict[str, Any]

    def build(self, where: str) -> Severity:
        body = severity_from_spec(self.body, f"{where}.body")
        tail = severity_from_spec(self.tail, f"{where}.tail")
        end = float(body.isf(0.0))
        start = float(tail.isf(1.0))
        if end > start * (1 + 1e-9):
            raise InputError(
                f"{where}.body reaches {end:g}, beyond the start of the tail at {start:g}. "
                "Give the body an 'upper' limit and the tail a 'threshold' at the same amount."
            )
        return Splice(body, tail, self.tail_weight)


class _EmpiricalSpec(_SeveritySpec):
    amounts: Annotated[list[Positive], Field(min_length=1)]

    def build(self, where: str) -> Severity:
        return Empirical(self.amounts)


class _SmoothedSpec(_EmpiricalSpec, _Range):
    def build(self, where: str) -> Severity:
        low, high = min(self.amounts), max(self.amounts)
        if low < self.threshold or high > self.upper:
            raise InputError(
                f"{where}.amounts run from {low:g} to {high:g}, outside the distribution's range "
                f"of {self.threshold:g} to {self.upper:g}. Widen that range."
            )
        return Smoothed(self.amounts, self.threshold, self.upper)


class _TabulatedSpec(_EmpiricalSpec):
    survival: list[Probability]
    shape: Positive

    def build(self, where: str) -> Severity:
        is_ordered = np.all(np.diff(self.amounts) >= 0) and np.all(np.diff(self.survival) < 0)
        if len(self.amounts) != len(self.survival) or self.survival[0] != 1 or not is_ordered:
            raise InputError(
                f"{where} is not a table of quantiles. Give one survival for each amount, with the "
                "amounts ascending and the survival falling from 1."
            )
        return Tabulated(self.amounts, self.survival, self.shape)


class _CappedSpec(_SeveritySpec):
    cap: Positive
    law: dict[str, Any]

    def build(self, where: str) -> Severity:
        return Capped(severity_from_spec(self.law, f"{where}.law"), self.cap)


class _AffineSpec(_SeveritySpec):
    factor: Positive = 1.0
    shift: NonNegative = 0.0
    law: dict[str, Any]

    def build(self, where: str) -> Severity:
        return Affine(severity_from_spec(self.law, f"{where}.law"), self.factor, self.shift)


class _BlendSpec(_SeveritySpec):
    threshold: NonNegative
    weight: Annotated[NonNegative, Field(le=1)]
    internal: dict[str, Any]
    external: dict[str, Any]

    def build(self, where: str) -> Severity:
        internal = severity_from_spec(self.internal, f"{where}.internal")
        external = severity_from_spec(self.external, f"{where}.external")
        start = float(external.isf(1.0))
        if start < self.threshold * (1 - 1e-9):
            raise InputError(
                f"{where}.external starts at {start:g}, under the blend's threshold of "
                f"{self.threshold:g}. Give the external distribution a 'threshold' at the same "
                "amount."
            )
        return Blend(internal, external, self.threshold, self.weight)


_NOT_PARAMETRIC: dict[str, type[_SeveritySpec]] = {
    "mixture": _MixtureSpec,
    "splice": _SpliceSpec,
    "empirical": _EmpiricalSpec,
    "smoothed": _SmoothedSpec,
    "tabulated": _TabulatedSpec,
    "affine": _AffineSpec,
    "capped": _CappedSpec,
    "blend": _BlendSpec,
}


class _MultipliedSpec(Section):
    factor: Annotated[Count, Field(ge=1)]
    law: dict[str, Any]


def severity_from_spec(spec: dict[str, Any], where: str = "severity") -> Severity:
    """Build a severity from its model-file form: the inverse of `Severity.spec`.

    Raises `InputError` if `spec` is invalid, with `where` as its location in the message.
    """
    family, rest = _split_family(spec, [*FAMILIES, *_NOT_PARAMETRIC], where)
    if family in FAMILIES:
        given = validate(_section_of(FAMILIES[family], _Range), rest, where)
        return given.restrict(_build(FAMILIES[family], given), where)
    return validate(_NOT_PARAMETRIC[family], rest, where).build(where)


def frequency_from_spec(spec: dict[str, Any], where: str = "frequency") -> Frequency:
    """Build a frequency from its model-file form: the inverse of `Frequency.spec`.

    Raises `InputError` if `spec` is invalid, with `where` as its location in the message.
    """
    family, rest = _split_family(spec, [*FREQUENCIES, Multiplied.family], where)
    if family == Multiplied.family:
        multiple = validate(_MultipliedSpec, rest, where)
        return Multiplied(frequency_from_spec(multiple.law, f"{where}.law"), multiple.factor)
    given = validate(_section_of(FREQUENCIES[family], Section), rest, where)
    return _build(FREQUENCIES[family], given)


def _split_family(spec: dict[str, Any], known: Iterable[str], where: str) -> tuple[str, dict]:
    rest = dict(spec)
    family = rest.pop("family", None)
    if family not in list(known):
        problem = "is missing" if family is None else f"'{family}' is not a known distribution"
        raise InputError(f"{where}.family {problem}. {suggest(family, known)}")
    return family, rest


@cache
def _section_of(family: Any, base: type[Section]) -> Any:
    """A schema with the keys of `base`, and one for each parameter of the class `family`."""
    hints = get_type_hints(family, include_extras=True)
    keys: dict[str, Any] = {
        field.name: (hints[field.name], ... if field.default is MISSING else field.default)
        for field in fields(family)
    }
    return create_model(family.__name__, __base__=base, **keys)


def _build(family: Any, section: Section) -> Any:
    return family(**{field.name: getattr(section, field.name) for field in fields(family)})


_LOG_OF_ABSURD = math.log(1e18)  # No currency has losses this large.
_DEVIATIONS = 3.09  # The standard normal's 99.9% quantile.
_OTHERWISE = "If losses are that large, state every amount in thousands or millions."


def check_log_scale(spec: dict[str, Any], where: str, upper: float = math.inf) -> None:
    """Raise `InputError` if amounts of money were typed where `spec` wants logarithms.

    `spec` is a severity as a user wrote it, and nested severities are checked too. `where` locates
    it in messages, and `upper` is any limit that an enclosing distribution sets. Other faults are
    left to `severity_from_spec`.
    """
    numbers = {k: x for k, x in spec.items() if type(x) in (int, float) and abs(x) < 1e300}
    positive = {key: x for key, x in numbers.items() if x > 0}
    upper = min(upper, positive.get("upper", math.inf))
    if spec.get("family") in ("lognormal", "log_t") and "mu" in numbers and "sigma" in positive:
        _check_mu(numbers["mu"], numbers["sigma"], upper, where)
    if spec.get("family") == "log_gamma" and {"shape", "rate"} <= positive.keys():
        log_size = math.log(positive.get("scale", 1)) + positive["shape"] / positive["rate"]
        if log_size > _LOG_OF_ABSURD and upper == math.inf:
            raise InputError(
                f"{where}: shape and rate describe the logarithm of a loss, so a typical loss "
                f"would be {_power(log_size)}. If they describe the loss itself, write family: "
                f"gamma with scale: {1 / positive['rate']:.6g}. {_OTHERWISE}"
            )
    inner = dict(spec)
    components = spec.get("components")
    if isinstance(components, list):
        inner |= {f"components.{index}": one for index, one in enumerate(components)}
    for key, part in inner.items():
        if isinstance(part, dict):
            check_log_scale(part, f"{where}.{key}", upper)


def _check_mu(mu: float, sigma: float, upper: float, where: str) -> None:
    log_size = mu + _DEVIATIONS * sigma
    # Under an upper limit, a fit may itself go as far as the bounds of its search.
    could_be_fitted = mu <= math.log(upper) + LOG_SCALE.high and sigma <= math.exp(SHAPE.high) + 1
    if log_size <= _LOG_OF_ABSURD or (upper < math.inf and could_be_fitted):
        return
    remedy = "Give the mean and standard deviation of ln(loss)."
    if mu > 0:
        variance = 2 * math.log(math.hypot(1, sigma / mu))
        remedy = (
            f"For a lognormal with a mean of {mu:,.10g} and a standard deviation of {sigma:,.10g} "
            f"in money, write mu: {math.log(mu) - variance / 2:.6g} and sigma: "
            f"{math.sqrt(variance):.6g}."
        )
    if mu > _LOG_OF_ABSURD and sigma < 5:
        remedy += f" If only mu is money, and is the median, write mu: {math.log(mu):.6g}."
    elif 0 < mu < _LOG_OF_ABSURD < sigma:
        variance = math.log(0.5 + math.hypot(0.5, sigma / math.exp(mu)))
        remedy += f" If only sigma is money, write sigma: {math.sqrt(variance):.6g}."
    raise InputError(
        f"{where} has mu: {mu:.10g} and sigma: {sigma:.10g}, but these are on the log scale: mu is "
        f"the natural logarithm of the median loss. As written, one loss in a thousand would be "
        f"over {_power(log_size)}. {remedy} {_OTHERWISE}"
    )


def _power(log_size: float) -> str:
    return f"10^{log_size // math.log(10):.6g}"
