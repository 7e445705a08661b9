"""Fitted and tested distributions, and the cascade that selects one of them."""

from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from oprisk_lib import formats
from oprisk_lib.distributions import FAMILIES, FREQUENCIES, Severity
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.fit import Distribution, Fit
from oprisk_lib.fitting.goodness import LARGEST, Outcome
from oprisk_lib.fitting.settings import LEAST_SQUARES, MOMENTS, WEIGHED
from oprisk_lib.representation import Card, Shown

INFINITE_MEAN = "infinite mean"
CASCADES_CHOICE = "The cascade's choice"


@dataclass(frozen=True)
class Candidate(Shown, Generic[Distribution]):
    """A distribution that was fitted and tested.

    Attributes
    ----------
    name, stage
        Its name in a study, such as "lognormal+gpd", and its stage in the cascade.
    fit
        None if the data allow no fit. An objection then says why.
    objections
        The reasons that bar it from automatic selection.
    tests, body_tests
        The outcomes by test name. For a splice, `tests` are those of its tail.
    """

    name: str
    stage: str
    fit: Fit[Distribution] | None
    objections: list[str]
    tests: dict[str, Outcome] = field(default_factory=dict)
    body_tests: dict[str, Outcome] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """The name in words, for the report."""
        return title_of(self.name)

    @property
    def only_infinite_mean(self) -> bool:
        """Whether it fits the data, and is barred only because its mean is infinite."""
        return self.objections == [INFINITE_MEAN]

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
class Selection(Shown, Generic[Distribution]):
    """All the `candidates`, the one `chosen` with its `fit`, and `verdicts` on each by name.

    `forced_because` is the study's reason if it forced the choice. `ruled_because` is the evidence
    of a rule that chose in place of the tests.
    """

    candidates: list[Candidate[Distribution]]
    chosen: Candidate[Distribution]
    fit: Fit[Distribution]
    verdicts: dict[str, str]
    forced_because: str | None
    ruled_because: str | None = None

    @property
    def distribution(self) -> Distribution:
        """The chosen distribution."""
        return self.fit.distribution

    def brief(self) -> str:
        among = formats.plural(len(self.candidates), "candidate")
        forced = ", forced," if self.forced_because else ""
        return f"Selection of {self.chosen.name}{forced} from {among}"

    def card(self) -> Card:
        facts = {"Distribution": self.distribution.brief()}
        if self.forced_because:
            facts["Reason"] = self.forced_because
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
    """A candidate's `name` in words, such as "lognormal body, generalised Pareto tail"."""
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
    fit: Fit[Distribution], outcomes: dict[str, Outcome], significance: float, part: str = ""
) -> list[str]:
    """The reasons to reject a `fit`: a fatal flaw, or `outcomes` that fail at `significance`.

    `part` is "body" or "tail" if the fit is part of a splice.
    """
    if fit.flaw and fit.flaw.fatal:
        return [f"the {part or 'fit'} {fit.flaw.value}"]
    failed = [name for name, outcome in outcomes.items() if not outcome.p_value > significance]
    subject = f"the {part} fails" if part else "fails"
    reasons = []
    distances = [name for name in failed if name != LARGEST]
    if distances:
        noun = "tests" if len(distances) > 1 else "test"
        reasons.append(f"{subject} the {formats.listing(distances)} {noun}")
    if LARGEST in failed:
        fault = "light" if outcomes[LARGEST].statistic < 1 else "heavy"
        reasons.append(f"too {fault} a tail for the largest losses")
    return reasons


def mean_objections(severity: Severity) -> list[str]:
    """The objection to a `severity` whose mean is infinite, in a list that is otherwise empty."""
    return [] if np.isfinite(severity.mean()) else [INFINITE_MEAN]


def despite_objections(verdict: str, candidate: Candidate[Distribution]) -> str:
    """The `verdict` on a `candidate` that is used, followed by any objections to it."""
    if not candidate.objections:
        return verdict
    return f"{verdict}, though: {'; '.join(candidate.objections)}"


def cascade_choice(candidates: list[Candidate[Distribution]]) -> Candidate[Distribution] | None:
    """The lowest BIC in the first stage that has a candidate with no objection, if any has.

    `candidates` are in the cascade's order. A fit on a bound or a ridge is passed over if a sound
    fit of any stage has a lower BIC.
    """
    best = None
    for candidate in candidates:
        if candidate.objections or _is_outranked(candidate, candidates):
            continue
        # Two names for one distribution differ by rounding alone, so the first listed wins a tie.
        if best is None or (candidate.stage == best.stage and _bic(candidate) < _bic(best) - 0.01):
            best = candidate
    return best


def select(
    candidates: list[Candidate[Distribution]], force: str | None = None, reason: str | None = None
) -> Selection[Distribution]:
    """Select the `cascade_choice` of `candidates`, or the one named by `force` for a `reason`.

    Raises `InputError` if none can be selected.
    """
    best = cascade_choice(candidates)
    chosen = next((c for c in candidates if c.name == force), best)
    if chosen is None or chosen.fit is None:
        shown = [chosen] if chosen else candidates
        listed = "".join(f"  {c.title}: {'; '.join(c.objections)}\n" for c in shown)
        raise InputError(
            f"No distribution can be selected.\n{listed}Force one that has a fit and give a "
            "reason, or let the study use the empirical distribution (which needs severity.basis: "
            "above_threshold)."
        )

    def verdict(candidate: Candidate[Distribution]) -> str:
        faults = "; ".join(candidate.objections)
        if candidate is chosen:
            return despite_objections("Forced by the study", candidate) if force else "Selected"
        if best is None or faults:
            return f"Rejected: {faults}"
        if candidate is best:
            return f"{CASCADES_CHOICE}, overruled by the study"
        if _is_outranked(candidate, candidates) and candidate.fit and candidate.fit.flaw:
            return f"Passes, but the fit {candidate.fit.flaw.value}"
        if candidate.stage != best.stage:
            return "Not needed: an earlier stage has a distribution that fits"
        if np.isnan(_bic(best)):
            return "Passes, but it is listed later"
        if np.isnan(_bic(candidate)):
            return "Passes, but it has no BIC"
        return "Passes, but its BIC is no lower"

    verdicts = {candidate.name: verdict(candidate) for candidate in candidates}
    return Selection(candidates, chosen, chosen.fit, verdicts, reason if force else None)


def beside_cascade(
    average: Candidate[Severity], candidates: list[Candidate[Severity]]
) -> Selection[Severity]:
    """Select the model average `average`, keeping the verdicts on `candidates` as diagnostics."""
    forced = select([*candidates, replace(average, objections=["no part of the cascade"])], WEIGHED)
    verdicts = forced.verdicts | {WEIGHED: "The model"}
    best = cascade_choice(candidates)
    if best:
        verdicts[best.name] = CASCADES_CHOICE
    return Selection([*candidates, average], average, forced.fit, verdicts, None)


def _is_outranked(
    candidate: Candidate[Distribution], candidates: list[Candidate[Distribution]]
) -> bool:
    return any(_yields(candidate, other) for other in candidates if not other.objections)


def _yields(candidate: Candidate[Distribution], other: Candidate[Distribution]) -> bool:
    """Whether a `candidate` with a flaw gives way to a `other` that has none."""
    if not (candidate.fit and candidate.fit.flaw and other.fit and not other.fit.flaw):
        return False
    if np.isnan(_bic(other)):
        return other.stage == candidate.stage and np.isnan(_bic(candidate))
    return _bic(other) < _bic(candidate)


def _bic(candidate: Candidate[Distribution]) -> float:
    """Fits that maximise no likelihood have none, and keep the order in which they are listed."""
    return candidate.fit.bic if candidate.fit else np.nan
