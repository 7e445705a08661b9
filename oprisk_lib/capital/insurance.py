"""How far insurance lowers capital, before any cap."""

from dataclasses import dataclass, replace

import numpy as np

from oprisk_lib.aggregation import Band, Model, total
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.policies import PolicyCover, Ramped, per_loss, recovered
from oprisk_lib.workers import Workers


@dataclass(frozen=True)
class Relief:
    """Gross capital less net, with its numerical error. `years` is zero if it was not simulated."""

    amount: Band
    years: int = 0


def relief(
    model: Model,
    policies: list[PolicyCover],
    car: float,
    level: float,
    simulation: SimulationSettings,
    workers: Workers | None = None,
) -> Relief:
    """The relief that `policies` give `model` at `level`, from 0 up to its gross capital `car`.

    It is computed exactly where the terms allow that, and otherwise simulated as `simulation`
    specifies.
    """
    if _annual_terms_suffice(model, policies):
        found = Relief(_on_the_bad_year(model, policies, car, level))
    elif _net_severities_suffice(model, policies):
        found = Relief(_by_net_severities(model, policies, level))
    else:
        from oprisk_lib.capital.insured_years import simulated_relief

        amount = simulated_relief(model, policies, level, simulation, workers or Workers())
        found = Relief(amount, simulation.years)
    most = min(car, sum(map(_most_in_a_year, policies)))
    return replace(found, amount=Band(*np.clip(found.amount, 0, most).tolist()))


def record(found: Relief, adjustments: Adjustments) -> dict[str, float]:
    """The insurance as results.json has it: the relief `found`, and what the cap leaves."""
    uncapped = dict(zip(("uncapped", "uncapped_low", "uncapped_high"), found.amount, strict=True))
    return uncapped | {name: getattr(adjustments, name) for name in ("gross", "relief", "net")}


def _most_in_a_year(cover: PolicyCover) -> float:
    terms = cover.policy.per_year
    return (1 - cover.policy.haircut) * terms.limit if terms and terms.limit else np.inf


def _annual_terms_suffice(model: Model, policies: list[PolicyCover]) -> bool:
    """Whether the net loss rises with the gross, so that the same year is the quantile of both."""
    whole = model.dependence.method == "sum" or all(cover.covered.all() for cover in policies)
    return whole and not any(cover.policy.per_loss for cover in policies)


def _on_the_bad_year(model: Model, policies: list[PolicyCover], car: float, level: float) -> Band:
    shares = np.ones(len(model.parts()))
    if model.dependence.method == "sum" and car:
        shares = np.array([part.var.value for part in total.stand_alone(model, level).values()])
    year = car * shares / (shares.sum() or 1)
    return Band.around(recovered(year[:, None], {}, policies).sum())


def _net_severities_suffice(model: Model, policies: list[PolicyCover]) -> bool:
    """Whether the FFT can take the net severities: no net loss may be exactly zero."""
    if model.dependence.is_copula and not model.is_independent:
        return False
    return all(
        policy.per_loss and not policy.per_year and (policy.per_loss.deductible or policy.haircut)
        for policy in (cover.policy for cover in policies)
    )


def _by_net_severities(model: Model, policies: list[PolicyCover], level: float) -> Band:
    names = list(model.parts())
    net = model
    for unit in model.units:
        claims, retained = per_loss(policies, names.index(unit.adds_to or unit.name))
        if claims:
            net = net.changing(unit, severity=Ramped(unit.severity, retained))
    before, after = (total.estimate(version, level).var for version in (model, net))
    return Band(before.value - after.value, before.low - after.high, before.high - after.low)
