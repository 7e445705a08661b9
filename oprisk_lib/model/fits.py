"""Each unit's candidate distributions, fitted and tested when they are first needed, and once."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

from oprisk_lib.distributions import (
    Frequency,
    Poisson,
    Severity,
    frequency_from_spec,
    severity_from_spec,
)
from oprisk_lib.errors import InputError, concerning
from oprisk_lib.fitting import Candidate, Fit, Selection, select
from oprisk_lib.fitting.candidates import (
    Tails,
    choose_frequency,
    frequency_candidates,
    search_tails,
    severity_candidates,
)
from oprisk_lib.fitting.fit import Flaw
from oprisk_lib.fitting.goodness import Outcome
from oprisk_lib.fitting.posterior import SeverityPosterior, unpooled_posterior
from oprisk_lib.fitting.selection import beside_cascade
from oprisk_lib.fitting.settings import SeveritySettings
from oprisk_lib.fitting.splice import Agreement, SpliceFit
from oprisk_lib.fitting.units import (
    External,
    TailPool,
    UnitOfMeasure,
    can_be_fitted,
    external_settings,
    tail_pools,
    unit_posteriors,
)
from oprisk_lib.model.stages import ChosenSeverity, UnitFit
from oprisk_lib.workers import Workers

SEVERITY, EXTERNAL, FREQUENCY = "severity", "external", "frequency"

Candidates = dict[str, Candidate[Any]]


@dataclass(eq=False)
class Fits:
    """The work that all models of one `LDA` share, whatever each of them overrides.

    Each method takes a unit with the choices in force, and a `part` where it has several fits:
    `SEVERITY`, `FREQUENCY`, or `EXTERNAL` for the severity of its external losses.

    Attributes
    ----------
    units, top_down
        The units that are fitted, and in a bottom-up study all losses as one unit.
    known
        The candidates fitted so far, by part and unit.
    kept
        After a refit, the distributions that take the place of a selection.
    """

    units: dict[str, UnitOfMeasure]
    top_down: UnitOfMeasure | None
    workers: Callable[[str], Workers]
    known: dict[tuple[str, str], Candidates] = field(default_factory=dict)
    kept: dict[tuple[str, str], Candidate[Any]] = field(default_factory=dict)
    _tails: dict[str, Tails] = field(default_factory=dict)
    _posteriors: dict[tuple[str, str], SeverityPosterior] = field(default_factory=dict)

    @property
    def pools(self) -> list[TailPool]:
        """The losses that tails are fitted to. The top-down comparison shares none."""
        whole = [self.top_down] if self.top_down else []
        return tail_pools(self.units.values()) + tail_pools(whole)

    def pool_of(self, name: str) -> TailPool:
        """The losses that the tail of the unit with this `name` is fitted to."""
        return next(pool for pool in self.pools if name in (unit.name for unit in pool.units))

    def tails(self, name: str) -> Tails:
        """For each family of tail, the thresholds tried for the unit."""
        pool = self.pool_of(name)
        if pool.title not in self._tails:
            self._tails[pool.title] = pool.search(
                self.workers(f"{pool.title}: searching for a tail")
            )
        return self._tails[pool.title]

    def chosen(self, unit: UnitOfMeasure) -> UnitFit:
        """The unit's distributions, with no more candidates fitted than choosing them needs."""
        counts: Frequency = Poisson(float(unit.counts.mean()))
        if unit.frequency.uses_periods:
            counts = frequency_from_spec(self.frequency(unit).distribution.spec())
        external = self._chosen(unit, EXTERNAL) if uses_external(unit) else None
        return UnitFit(unit, counts, self._chosen(unit, SEVERITY), external)

    def severity(self, unit: UnitOfMeasure, part: str = SEVERITY) -> Selection[Severity]:
        """Every candidate for the unit's own losses, or for its `EXTERNAL` ones."""
        settings = unit.severity
        kept = self._kept(unit, part, settings.force, settings.reason)
        if kept and not settings.is_averaged:
            return kept
        with concerning(_subject(unit, part)):
            candidates = []
            if part == EXTERNAL or can_be_fitted(unit):  # A pooled unit can have a single loss.
                candidates = self._assess(unit, part, self._settings(unit, part).candidates)
            if not settings.is_averaged:
                return select(candidates, settings.force, settings.reason)
            return beside_cascade(self.posterior(unit, part).candidate(unit.fit_tests), candidates)

    def posterior(self, unit: UnitOfMeasure, part: str = SEVERITY) -> SeverityPosterior:
        """The posterior over a unit's tails. The fitted units are pooled, and no others are."""
        if (part, unit.name) not in self._posteriors:
            if part == SEVERITY and unit.name in self.units:
                found = unit_posteriors(self.units.values())
            else:
                sample = _losses(unit, part).sample
                found = {unit.name: unpooled_posterior(sample, unit.severity.priors)}
            self._posteriors.update({(part, name): tails for name, tails in found.items()})
        return self._posteriors[part, unit.name]

    def frequency(self, unit: UnitOfMeasure) -> Selection[Frequency]:
        """Every candidate for the unit's counts, and the choice among them."""
        settings = unit.frequency
        kept = self._kept(unit, FREQUENCY, settings.force, settings.reason)
        if kept:
            return kept
        known = self.known.setdefault((FREQUENCY, unit.name), {})
        with concerning(unit.name):
            if known.keys() != set(settings.candidates):
                known.clear()
                found = frequency_candidates(unit.restated_counts, settings, unit.fit_tests)
                known.update((candidate.name, candidate) for candidate in found)
            return choose_frequency(list(known.values()), unit.restated_counts, settings)

    def keep(self, old: "Fits", was: UnitOfMeasure, new: UnitFit) -> None:
        """Let the `new` fit of a unit stand for the candidates that the `old` fits chose for it."""
        unit = new.unit
        if unit.frequency.uses_periods:
            name = old.frequency(was).chosen.name
            counts = Fit(new.frequency, math.nan, len(unit.counts))
            self.kept[FREQUENCY, unit.name] = Candidate(name, "single", counts, [])
        for part, chosen in ((SEVERITY, new.severity), (EXTERNAL, new.external)):
            if chosen and chosen.tails:
                self._posteriors[part, unit.name] = chosen.tails
            elif chosen:
                stage = old._settings(was, part).stages[chosen.candidate]
                fit = Fit(chosen.distribution, math.nan, len(_losses(unit, part).amounts))
                self.kept[part, unit.name] = Candidate(chosen.candidate, stage, fit, [])

    def spec(self) -> list[dict[str, Any]]:
        """The candidates so far, in JSON's types."""
        return [
            {"part": part, "unit": unit, "candidate": _spec_of(known[name])}
            for (part, unit), known in sorted(self.known.items())
            for name in (known if part == FREQUENCY else sorted(known))
        ]

    def restore(self, spec: Iterable[dict[str, Any]]) -> None:
        """Take over the candidates of an earlier `spec()`, so that they are not fitted again."""
        for entry in spec:
            try:
                candidate = _candidate_from(entry["candidate"], entry["part"])
            except InputError:  # A wild fit is beyond a model file's range, and is made again.
                continue
            self.known.setdefault((entry["part"], entry["unit"]), {})[candidate.name] = candidate

    def _kept(
        self, unit: UnitOfMeasure, part: str, force: str | None, reason: str | None
    ) -> Selection[Any] | None:
        kept = self.kept.get((part, unit.name))
        return select([kept], force, reason) if kept and force in (None, kept.name) else None

    def _chosen(self, unit: UnitOfMeasure, part: str) -> ChosenSeverity:
        settings = unit.severity
        if settings.is_averaged:
            return ChosenSeverity.averaged(self.posterior(unit, part))
        selection = self._kept(unit, part, settings.force, settings.reason)
        selection = selection or self._first_sound(unit, part) or self.severity(unit, part)
        # As a model file has it, so that a stored model gives the same figures to the last bit.
        return ChosenSeverity(
            severity_from_spec(selection.distribution.spec()), selection.chosen.name
        )

    def _first_sound(self, unit: UnitOfMeasure, part: str) -> Selection[Severity] | None:
        """The cascade's choice, fitting no more stages than it needs. None if every fit is flawed.

        Only a fit with a flaw can give way to one of a later stage.
        """
        settings = self._settings(unit, part)
        if settings.force:
            (forced,) = self._assess(unit, part, [settings.force])
            return select([forced], settings.force) if forced.fit else None
        so_far: list[Candidate[Severity]] = []
        for _, names in groupby(settings.stages, settings.stages.get):
            so_far += self._assess(unit, part, list(names))
            if any(not one.objections for one in so_far):
                best = select(so_far)
                if not best.fit.flaw:
                    return best
        return None

    def _assess(
        self, unit: UnitOfMeasure, part: str, names: list[str]
    ) -> list[Candidate[Severity]]:
        known = self.known.setdefault((part, unit.name), {})
        missing = [name for name in names if name not in known]
        if missing:
            workers = self.workers(f"{_subject(unit, part)}: fitting and testing distributions")
            data = _losses(unit, part)
            settings = self._settings(unit, part)
            tails = Tails()
            if any("+" in name for name in missing):
                if part == SEVERITY or settings.shared_tail:
                    tails = self.tails(unit.name)
                else:
                    tails = self._external_tails(unit, settings)
            found = severity_candidates(
                data.sample, data.threshold, tails, settings, unit.fit_tests, workers, missing
            )
            known.update(zip(missing, found, strict=True))
        return [known[name] for name in names]

    def _settings(self, unit: UnitOfMeasure, part: str) -> SeveritySettings:
        if part == SEVERITY:
            return unit.severity
        return external_settings(unit, self.tails(unit.name) if unit.severity.shared_tail else {})

    def _external_tails(self, unit: UnitOfMeasure, settings: SeveritySettings) -> Tails:
        assert unit.external
        title = _subject(unit, EXTERNAL)
        if title not in self._tails:
            workers = self.workers(f"{title}: searching for a tail")
            found = search_tails(unit.external.sample, settings, unit.fit_tests, workers)
            self._tails[title] = found
        return self._tails[title]


def by_cascade(unit: UnitOfMeasure) -> UnitOfMeasure:
    """The unit as it would be with `severity.method: cascade`, if it has losses enough."""
    if not can_be_fitted(unit):
        return unit
    return replace(unit, severity=unit.severity.model_copy(update={"method": "cascade"}))


def uses_external(unit: UnitOfMeasure) -> bool:
    """Whether external losses have a weight in the unit's severity."""
    return bool(unit.external and unit.external.weight)


def _losses(unit: UnitOfMeasure, part: str) -> UnitOfMeasure | External:
    return unit.external if part == EXTERNAL and unit.external else unit


def _subject(unit: UnitOfMeasure, part: str) -> str:
    return f"{unit.name}, external losses" if part == EXTERNAL else unit.name


def _spec_of(candidate: Candidate[Any]) -> dict[str, Any]:
    """All but where the search ended, which only the tests of fit need."""
    spec = vars(candidate) | {
        part: {name: vars(outcome) for name, outcome in getattr(candidate, part).items()}
        for part in ("tests", "body_tests")
    }
    fit = candidate.fit
    if fit:
        kind = SpliceFit if isinstance(fit, SpliceFit) else Fit
        spec["fit"] = {name: getattr(fit, name) for name in kind.__dataclass_fields__}
        spec["fit"] |= {"distribution": fit.distribution.spec(), "flaw": fit.flaw and fit.flaw.name}
        if isinstance(fit, SpliceFit) and fit.agreement:
            spec["fit"]["agreement"] = vars(fit.agreement)
    return spec


def _candidate_from(spec: dict[str, Any], part: str) -> Candidate[Any]:
    outcomes: dict[str, Any] = {
        key: {name: Outcome(**outcome) for name, outcome in spec[key].items()}
        for key in ("tests", "body_tests")
    }
    candidate: Candidate[Any] = Candidate(**spec | outcomes)
    fit = spec["fit"]
    if not fit:
        return candidate
    from_spec = frequency_from_spec if part == FREQUENCY else severity_from_spec
    fit = fit | {"distribution": from_spec(fit["distribution"])}
    fit["flaw"] = fit["flaw"] and Flaw[fit["flaw"]]
    if fit.get("agreement"):
        fit["agreement"] = Agreement(**fit["agreement"])
    return replace(candidate, fit=(SpliceFit if "tail_size" in fit else Fit)(**fit))
