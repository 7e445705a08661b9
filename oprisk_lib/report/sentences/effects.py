"""Which way a finding bears on capital, and by how much where the run has measured that."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from oprisk_lib import formats
from oprisk_lib.findings import Finding, catalogue
from oprisk_lib.model.cases import LARGEST_DOUBLED, WITHOUT_LARGEST, Driver

MATERIAL = 0.1

_DIRECTIONS = {
    "low": "May be too low",
    "high": "May be too high",
    "either": "Either way",
    "raised": "Already raised",
    "lowered": "Already lowered",
}
_LIGHT_IF_SERIOUS = ("tail-misfit", "shared-tail-contradicted")
_OTHER_VIEWS = ("approaches-disagree", "cascade-differs")  # Neither figure corrects the other.
_ALLOWED_FOR = {
    "trend": "at the latest rate of losses",
    "size-trend": "at the latest size of losses",
    "serial-correlation": "if allowed for",
    "seasonality": "if allowed for",
}
_RATES = {
    "rate-raised": ("car_at_average", "car_with_trend"),
    "rate-lowered": ("car_at_average", "car_with_trend"),
    "years-differ": ("car_with_trend", "car"),
}
_STEPS = {
    "model-override": "overrides",
    "losses-capped": "cap",
    "external-lowers-capital": "external",
    "scenario-evidence": "experts",
    "environment-scores": "scores",
}
_OF_ONE_LOSS = Driver.LARGEST_LOSSES, "without the largest loss, or with it doubled"
_OF_RIVALS = Driver.SEVERITY, "across the models that fit"
_OF_DEPENDENCE = Driver.DEPENDENCE, "with the parts joined in other ways"
_CASES = {
    "dominant-loss": _OF_ONE_LOSS,
    "one-loss-moves-capital": _OF_ONE_LOSS,
    "model-choice": _OF_RIVALS,
    "cascade-selects": _OF_RIVALS,
    "priors-matter": (Driver.PRIORS, "under other judgements"),
    "cascade-differs": (Driver.CASCADE, "by González's method"),
    "superadditive": _OF_DEPENDENCE,
    "diversified-capital": _OF_DEPENDENCE,
    "gaussian-copula": _OF_DEPENDENCE,
    "weak-tail-dependence": _OF_DEPENDENCE,
    "low-level": (Driver.LEVEL, "at the next level up"),
}
_UPWARDS_ONLY = (Driver.DEPENDENCE, Driver.LEVEL)


@dataclass(frozen=True)
class Effect:
    """`moves` are relative changes in capital: that of the whole, unless `of_parts`."""

    direction: str | None
    moves: Sequence[float] = ()
    how: str = ""
    of_parts: bool = False

    @property
    def move(self) -> float:
        return max(self.moves, key=abs, default=0.0)

    def __str__(self) -> str:
        if self.direction == "none":
            return "Under 0.1%." if self.moves else "No effect."
        if self.direction is None:
            return "Not measured."
        if not self.moves:
            return f"{_DIRECTIONS[self.direction]}; size not measured."
        ends = " to ".join(dict.fromkeys(map(percent, (min(self.moves), max(self.moves)))))
        parts = f" for the part{'s' * (len(self.moves) > 1)} concerned" * self.of_parts
        return f"{_DIRECTIONS[self.direction]}: {ends}{parts} {self.how}".strip() + "."


def percent(move: float) -> str:
    return formats.change(move, 0 if abs(move) >= 0.095 else 1)


@dataclass(frozen=True)
class Effects:
    """Reads sizes from a run's results, and computes none of its own.

    `results` are those published, with the `stages` to capital, the `empirical` capital beside the
    model's, and the `worst_year`. A unit's capital is the whole if the model has no other `units`.
    """

    car: float
    units: int
    results: Mapping[str, Any]

    def __call__(self, alike: Sequence[Finding]) -> Effect:
        """Of findings of one kind and level, such as those of several units."""
        id, entry = alike[0].id, catalogue().get(alike[0].id)
        if id in _LIGHT_IF_SERIOUS:
            return Effect("low" if alike[0].level == "serious" else "high")
        measured = self._of_units(id, {one.unit for one in alike}) or self._of_whole(id)
        if measured and measured.direction != "none" and id in _OTHER_VIEWS:
            return replace(measured, direction="either")
        return measured or Effect(entry.effect if entry else None)

    def weight(self, alike: Sequence[Finding]) -> float:
        """For ranking only: the move if it is material, less if it is that of one part of many."""
        effect = self(alike)
        if abs(effect.move) < MATERIAL:
            return 0.0
        return abs(effect.move) / (self.units if effect.of_parts else 1)

    def _of_units(self, id: str, units: set[str | None]) -> Effect | None:
        def rows(key: str) -> list[Mapping[str, Any]]:
            return [row for row in self.results.get(key, ()) if row["unit"] in units]

        if id in _ALLOWED_FOR:
            moves = [row["move"] for row in rows("assumptions") if row["test"] == id]
            return _effect(moves, _ALLOWED_FOR[id], of_parts=self.units > 1)
        if id not in _RATES:
            return None
        (before, after), own, how = _RATES[id], rows("coming_year"), ""
        if own:
            coming, recent, average = (
                formats.number(sum(row[key] for row in own), 3)
                for key in ("coming", "recent", "average")
            )
            how = f"(it expects {coming} losses a year; last year had {recent}"
            how += f", and an average one {average})" if average != coming else ")"
        moves = [_move(row[before], row[after]) for row in own]
        return _effect(moves, how, is_in=True, of_parts=self.units > 1)

    def _of_whole(self, id: str) -> Effect | None:
        results, doubts = self.results, self.results.get("sensitivity", {})
        if id in _STEPS:
            taken = (
                _move(before, after)
                for (_, before), (stage, after) in pairwise(results.get("stages", {}).items())
                if stage == _STEPS[id]
            )
            return _effect(taken, "by all of them" * (id == "scenario-evidence"), is_in=True)
        if id in _CASES:
            driver, how = _CASES[id]
            own = [one for one in doubts.get("cases", ()) if one["driver"] == driver]
            if driver == Driver.LARGEST_LOSSES:
                titles = WITHOUT_LARGEST, LARGEST_DOUBLED
                own = [one for one in own if one["title"] in titles]
            moves = [_move(self.car, one["car"]) for one in own]
            return _effect((x for x in moves if x > 0 or driver not in _UPWARDS_ONLY), how)
        if id == "wide-interval" and "low" in doubts.get("interval", ()):
            moves = [_move(self.car, doubts["interval"][end]) for end in ("low", "high")]
            return _effect(moves, "across its interval") if math.isfinite(sum(moves)) else None
        if id == "approaches-disagree" and len(rows := results.get("top_down", ())) > 1:
            return _effect([_move(rows[1]["car"], rows[0]["car"])], "as one whole, on these losses")
        if id == "capital-under-worst-year" and "worst_year" in results:
            return _effect([_move(self.car, results["worst_year"])], "to cover that year")
        if id == "below-empirical" and (both := results.get("empirical")):
            move = _move(both["parametric"], both["empirical"])
            return Effect("none") if both["passes"] else _effect([move], "on the past losses alone")
        return None


def _move(before: float, after: float) -> float:
    return after / before - 1 if before else math.nan


def _effect(
    moves: Iterable[float], how: str, is_in: bool = False, of_parts: bool = False
) -> Effect | None:
    """A move that `is_in` the figure has been made. Any other is one that could be."""
    if not (known := [move for move in moves if math.isfinite(move)]):
        return None
    if max(map(abs, known)) < 0.0005:
        return Effect("none", known)
    up, down = ("raised", "lowered") if is_in else ("low", "high")
    direction = up if min(known) >= 0 else down if max(known) <= 0 else "either"
    return Effect(direction, known, how, of_parts)
