"""A fitted and tested distribution, and the cascade that chooses among such distributions."""

from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from oprisk_lib import formats
from oprisk_lib.distributions import FAMILIES, FREQUENCIES, Severity
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.fit import Fit, Law
from oprisk_lib.fitting.goodness import LARGEST, Outcome
from oprisk_lib.fitting.settings import LEAST_SQUARES, MOMENTS, WEIGHED
from oprisk_lib.representation import Card, Shown

INFINITE_MEAN = "infinite mean"
CASCADES_CHOICE = "The cascade's choice"


@dataclass(frozen=True)
class Candidate(Shown, Generic[Law]):
    """`objections` are the reasons that bar it from automatic selection.

    A splice's `tests` are its tail's and `body_tests` its body's. Where the data allow no fit at
    all, `fit` is None and the objection says why.
    """

    name: str
    stage: str
    fit: Fit[Law] | None
    objections: list[str]
    tests: dict[str, Outcome] = field(default_factory=dict)
    body_tests: dict[str, Outcome] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return title_of(self.name)

    def brief(self) -> str:
        return f"Candidate {self.name}: {'; '.join(self.objections) or 'no objection'}"

    def card(self) -> Card:
        fit = self.fit.card() if self.fit else Card("", {})
        of_body = {f"{name}, on the body": outcome for name, outcome in self.body_tests.items()}
        p_values = {
            f"p-value: {name}": formats.p_value(outcome.p_value)
            for name, outcome in (self.tests | of_body).items()
        }
        objections = {"Objections": "; ".join(self.objections) or "none"}
        return Card(f"Candidate {self.name}", {**objections, **fit.facts, **p_values}, fit.rows)


@dataclass(frozen=True)
class Selection(Shown, Generic[Law]):
    """Every candidate, the one chosen, and a verdict on each by name.

    `ruled_because` is the evidence of a rule that chose in place of the tests.
    """

    candidates: list[Candidate[Law]]
    chosen: Candidate[Law]
    fit: Fit[Law]
    verdicts: dict[str, str]
    forced_because: str | None
    ruled_because: str | None = None

    @property
    def law(self) -> Law:
        return self.fit.distribution

    def brief(self) -> str:
        among = formats.plural(len(self.candidates), "candidate")
        return (
            f"Selection of {self.chosen.name}{', forced,' * bool(self.forced_because)} from {among}"
        )

    def card(self) -> Card:
        facts = {"Distribution": self.law.brief()}
        facts |= {"Reason": self.forced_because} if self.forced_because else {}
        rows = [
            {
                "Candidate": c.name,
                "BIC": formats.fixed(_bic(c), 1),
                "Verdict": self.verdicts[c.name],
            }
            for c in self.candidates
        ]
        return Card(self.brief(), facts, rows)


def title_of(name: str) -> str:
    """A candidate's name in words."""
    if "+" in name:
        return "{} body, {} tail".format(*map(title_of, name.split("+")))
    if name.endswith(LEAST_SQUARES):
        return f"{title_of(name.removesuffix(LEAST_SQUARES))} by least squares"
    if name.endswith(MOMENTS):
        return f"{title_of(name.removesuffix(MOMENTS))} by moments"
    if name == WEIGHED:
        return "weighed tails"
    if name == "smoothed":
        return "smoothed empirical"
    if name == "mixture":
        return "mixture of two lognormals"
    return (FAMILIES.get(name) or FREQUENCIES[name]).title


def objections_to(
    fit: Fit[Law], outcomes: dict[str, Outcome], significance: float, part: str = ""
) -> list[str]:
    """Each reason to reject a fit, or the `part` of a splice that it is."""
    if fit.flaw and fit.flaw.fatal:
        return [f"the {part or 'fit'} {fit.flaw.value}"]
    failed = [name for name, outcome in outcomes.items() if not outcome.p_value > significance]
    subject, reasons = f"the {part} fails" if part else "fails", []
    if distances := [name for name in failed if name != LARGEST]:
        reasons.append(
            f"{subject} the {formats.listing(distances)} test{'s' * (len(distances) > 1)}"
        )
    if LARGEST in failed:
        fault = "light" if outcomes[LARGEST].statistic < 1 else "heavy"
        reasons.append(f"too {fault} a tail for the largest losses")
    return reasons


def mean_objections(law: Severity) -> list[str]:
    return [] if np.isfinite(law.mean()) else [INFINITE_MEAN]


def select(
    candidates: list[Candidate[Law]], force: str | None = None, reason: str | None = None
) -> Selection[Law]:
    """Take the first stage that has a candidate with no objection, and in it the lowest BIC.

    A fit on a bound or a ridge first yields to a sound fit of any stage with a lower BIC.
    `candidates` are in the cascade's order, and `force` overrules it.
    """
    passed = [c for c in candidates if not c.objections]
    yielding = {c.name for c in passed if any(_yields(c, rival) for rival in passed)}
    best = None
    for candidate in (c for c in passed if c.name not in yielding):
        # Two names for one distribution differ by rounding alone, and the first listed keeps its
        # place.
        if best is None or (candidate.stage == best.stage and _bic(candidate) < _bic(best) - 0.01):
            best = candidate
    chosen = next((c for c in candidates if c.name == force), best)
    if chosen is None or chosen.fit is None:
        shown = [chosen] if chosen else candidates
        listed = "".join(f"  {c.title}: {'; '.join(c.objections)}\n" for c in shown)
        raise InputError(
            f"No distribution can be selected.\n{listed}Force one that has a fit and give a "
            "reason, or let the study use the empirical distribution (which needs severity.basis: "
            "above_threshold)."
        )

    def verdict(candidate: Candidate[Law]) -> str:
        faults = "; ".join(candidate.objections)
        if candidate is chosen:
            forced = f"Forced by the study{', though: ' * bool(faults)}{faults}"
            return forced if force else "Selected"
        if best is None or faults:
            return f"Rejected: {faults}"
        if candidate is best:
            return f"{CASCADES_CHOICE}, overruled by the study"
        if candidate.name in yielding and candidate.fit and candidate.fit.flaw:
            return f"Passes, but the fit {candidate.fit.flaw.value}"
        if candidate.stage != best.stage:
            return "Not needed: an earlier stage has a distribution that fits"
        if np.isnan(_bic(best)):
            return "Passes, but it is listed later"
        return (
            f"Passes, but {'it has no BIC' if np.isnan(_bic(candidate)) else 'its BIC is no lower'}"
        )

    verdicts = {candidate.name: verdict(candidate) for candidate in candidates}
    return Selection(candidates, chosen, chosen.fit, verdicts, reason if force else None)


def beside_cascade(
    weighed: Candidate[Severity], candidates: list[Candidate[Severity]]
) -> Selection[Severity]:
    """The weighed tails are the model. The cascade's verdicts stay, as diagnostics."""
    forced = select([*candidates, replace(weighed, objections=["no part of the cascade"])], WEIGHED)
    verdicts = {
        name: CASCADES_CHOICE if verdict.startswith(CASCADES_CHOICE) else verdict
        for name, verdict in forced.verdicts.items()
    }
    verdicts[WEIGHED] = "The model"
    return Selection([*candidates, weighed], weighed, forced.fit, verdicts, None)


def _yields(candidate: Candidate[Law], rival: Candidate[Law]) -> bool:
    if not (candidate.fit and candidate.fit.flaw and rival.fit and not rival.fit.flaw):
        return False
    if np.isnan(_bic(rival)):
        return rival.stage == candidate.stage and np.isnan(_bic(candidate))
    return _bic(rival) < _bic(candidate)


def _bic(candidate: Candidate[Law]) -> float:
    """Fits that maximise no likelihood have none, and keep the order in which they are listed."""
    return candidate.fit.bic if candidate.fit else np.nan
