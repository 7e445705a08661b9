"""How far insurance lowers capital, before any cap."""

from dataclasses import dataclass, replace

import numpy as np

from oprisk_lib.aggregation import Band, Model, total
from oprisk_lib.aggregation.settings import SimulationSettings
from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.capital.policies import Cover, Ramped, per_loss, recovered
from oprisk_lib.workers import Workers


@dataclass(frozen=True)
class Relief:
    """Gross capital less net, with its numerical error. `years` is zero if it was not simulated."""

    amount: Band
    years: int = 0


def relief(
    model: Model,
    policies: list[Cover],
    car: float,
    level: float,
    simulation: SimulationSettings,
    workers: Workers | None = None,
) -> Relief:
    """Under the model's dependence, whose gross capital is `car`. It lies between 0 and `car`."""
    if _annual_terms_suffice(model, policies):
        found = Relief(_on_the_bad_year(model, policies, car, level))
    elif _net_laws_suffice(model, policies):
        found = Relief(_by_net_laws(model, policies, level))
    else:
        from oprisk_lib.capital.insured_years import simulated_relief

        amount = simulated_relief(model, policies, level, simulation, workers or Workers())
        found = Relief(amount, simulation.years)
    most = min(car, sum(map(_most_in_a_year, policies)))
    return replace(found, amount=Band(*np.clip(found.amount, 0, most).tolist()))


def record(found: Relief, adjustments: Adjustments) -> dict[str, float]:
    """As results.json has it."""
    uncapped = dict(zip(("uncapped", "uncapped_low", "uncapped_high"), found.amount, strict=True))
    return uncapped | {name: getattr(adjustments, name) for name in ("gross", "relief", "net")}


def _most_in_a_year(cover: Cover) -> float:
    terms = cover.policy.per_year
    return (1 - cover.policy.haircut) * terms.limit if terms and terms.limit else np.inf


def _annual_terms_suffice(model: Model, policies: list[Cover]) -> bool:
    """Whether the net loss rises with the gross, so that the same year is the quantile of both."""
    whole = model.dependence.method == "sum" or all(cover.covered.all() for cover in policies)
    return whole and not any(cover.policy.per_loss for cover in policies)


def _on_the_bad_year(model: Model, policies: list[Cover], car: float, level: float) -> Band:
    shares = np.ones(len(model.parts()))
    if model.dependence.method == "sum" and car:
        shares = np.array([part.var.value for part in total.stand_alone(model, level).values()])
    year = car * shares / (shares.sum() or 1)
    return Band.around(recovered(year[:, None], {}, policies).sum())


def _net_laws_suffice(model: Model, policies: list[Cover]) -> bool:
    """The FFT takes any net severity, as long as no loss is covered from its first penny."""
    if model.dependence.is_copula and not model.is_independent:
        return False
    return all(
        policy.per_loss and not policy.per_year and (policy.per_loss.deductible or policy.haircut)
        for policy in (cover.policy for cover in policies)
    )


def _by_net_laws(model: Model, policies: list[Cover], level: float) -> Band:
    names, net = list(model.parts()), model
    for unit in model.units:
        claims, retained = per_loss(policies, names.index(unit.adds_to or unit.name))
        if claims:
            net = net.changing(unit, severity=Ramped(unit.severity, retained))
    before, after = (total.estimate(version, level).var for version in (model, net))
    return Band(before.value - after.value, before.low - after.high, before.high - after.low)
