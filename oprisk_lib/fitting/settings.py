"""The study's choices for fitting, testing and selecting distributions."""

import datetime as dt
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from oprisk_lib.data.series import ExposureSettings
from oprisk_lib.distributions import FAMILIES, FREQUENCIES
from oprisk_lib.errors import InputError
from oprisk_lib.fitting.distances import DISTANCES
from oprisk_lib.fitting.tail_families import Priors
from oprisk_lib.schema import MOST_REPLICATES, Section, Seed, Whole, as_day, suggest

Stage = Literal["single", "splice", "mixture", "empirical_body", "empirical"]
Period = Literal["day", "week", "month", "quarter", "year"]

OBSERVED = ("empirical", "smoothed")  # The distributions that are the losses themselves.
LEAST_SQUARES = "_least_squares"  # Ends the name of a candidate that is fitted so.
MOMENTS = "_moments"  # Likewise.
# The families that a mean and a variance determine.
BY_MOMENTS = (
    "lognormal",
    "loglogistic",
    "weibull",
    "gamma",
    "lomax",
    "gpd",
    "exponential",
    "gumbel",
    "pareto",
)
WEIGHED = "weighed"  # Model averaging: the method, and the name and stage of its result.
CASCADE_KEYS = (
    "families",
    "bodies",
    "tails",
    "cascade",
    "tail_threshold",
    "basis",
    "least_squares",
    "moments",
    "smooth",
    "shared_tail",
    "tail_weight",
    "tail_form",
)
MOST_NAMED = 100  # In one list. Every body is paired with every tail.
RULE_FAMILIES = ("poisson", "negative_binomial")


def _one_of(known: Any, kind: str = "distribution") -> AfterValidator:
    def check(name: str) -> str:
        if name not in known:
            raise ValueError(f"'{name}' is not a known {kind}. {suggest(name, known)}")
        return name

    return AfterValidator(check)


def check_moments(family: str) -> str:
    """Return `family`, or raise `InputError` if it cannot be fitted by moments."""
    if family not in BY_MOMENTS:
        raise InputError(
            f"'{family}' cannot be fitted by moments, as a mean and a variance do not determine "
            f"it. Fit it by likelihood, or choose from {', '.join(BY_MOMENTS)}."
        )
    return family


SeverityFamily = Annotated[str, _one_of(FAMILIES)]
Families = Annotated[list[SeverityFamily], Field(max_length=MOST_NAMED)]
FrequencyFamily = Annotated[str, _one_of(FREQUENCIES)]
Statistic = Annotated[str, _one_of(DISTANCES, "statistic")]


class FitTests(Section):
    """The study's `fit_tests` section. Its seed is separate from the simulation's."""

    significance: float = Field(0.01, ge=1 / MOST_REPLICATES, lt=0.5)
    replicates: int = Field(199, ge=1, le=MOST_REPLICATES)
    effective_size: Whole = Field(9000, ge=50)
    seed: Seed = 1
    statistics: list[Statistic] = Field(["ks", "ad"], min_length=1, max_length=MOST_NAMED)

    @model_validator(mode="after")
    def _resolves_significance(self) -> Self:
        if (self.replicates + 1) * self.significance < 1:
            raise ValueError(
                f"{self.replicates} replicates cannot give a p-value as low as "
                f"{self.significance:g}. Use at least {round(1 / self.significance)}."
            )
        return self


class _Choice(Section):
    force: str | None = None
    reason: str | None = None

    @field_validator("force", mode="before")
    @classmethod
    def _is_a_name(cls, given: Any) -> Any:
        if isinstance(given, dict):
            raise ValueError(
                "give only the name of a distribution, as its parameters are fitted. Parameters of "
                "your own go in a model file, for oprisk capital. There a lognormal's mu and sigma "
                "are those of the logarithm of a loss."
            )
        return given

    @property
    def candidates(self) -> list[str]:
        """The names of the distributions to fit."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _force_is_explained(self) -> Self:
        if not self.candidates:
            raise ValueError("no distribution is left to fit. Name at least one.")
        if self.force is not None and self.force not in self.candidates:
            choices = suggest(self.force, self.candidates)
            raise ValueError(f"force names '{self.force}', which is not a candidate. {choices}")
        if self.force is not None and not (self.reason or "").strip():
            raise ValueError("force needs a 'reason' beside it, which the report will print.")
        return self


class Cap(Section):
    """The most that one loss can cost, in reference money."""

    amount: float = Field(gt=0)
    reason: str = Field(pattern=r"\S")


class SeveritySettings(_Choice):
    """Only `method` and `force` choose the method. The `CASCADE_KEYS` set up the cascade."""

    method: Literal["weighed", "cascade"] = "weighed"
    priors: Priors = Priors()
    cap: Cap | None = None
    families: Families = Field([name for name, family in FAMILIES.items() if family.by_default])
    bodies: Families = ["lognormal"]  # noqa: RUF012
    tails: Families = ["gpd", "lognormal"]  # noqa: RUF012
    cascade: list[Stage] = Field(
        ["single", "splice", "mixture", "empirical_body", "empirical"],
        max_length=MOST_NAMED,
    )
    tail_threshold: float | None = Field(None, gt=0)
    fewest_tail_losses: Whole = Field(25, ge=10)
    basis: Literal["above_threshold", "ground_up"] = "above_threshold"
    least_squares: Families = []  # noqa: RUF012
    moments: list[Annotated[SeverityFamily, AfterValidator(check_moments)]] = Field(
        [],
        max_length=MOST_NAMED,
    )
    smooth: bool = False
    shared_tail: bool = False
    tail_weight: Literal["count", "amount"] = "count"
    tail_form: Literal["truncated", "shifted"] = "truncated"

    @property
    def is_averaged(self) -> bool:
        """Whether the severity is a Bayesian model average, and not a selected distribution."""
        return self.method == WEIGHED and self.force is None

    @property
    def observed(self) -> str:
        """The name of the study's empirical distribution."""
        return "smoothed" if self.smooth else "empirical"

    @property
    def stages(self) -> dict[str, Stage]:
        """Each candidate's name and stage, in the cascade's order. A splice is `body+tail`."""
        names = {
            "single": [
                *self.families,
                *(name + LEAST_SQUARES for name in self.least_squares),
                *(name + MOMENTS for name in self.moments),
            ],
            "splice": [f"{body}+{tail}" for body in self.bodies for tail in self.tails],
            "mixture": ["mixture"],
            "empirical_body": [f"{self.observed}+{tail}" for tail in self.tails],
            "empirical": [self.observed],
        }
        stages = {name: stage for stage in self.cascade for name in names[stage]}
        return {name: stages[name] for name in stages if "+" in name or not self.shared_tail}

    @property
    def candidates(self) -> list[str]:
        return list(self.stages)

    @model_validator(mode="after")
    def _options_can_apply(self) -> Self:
        if self.is_averaged and self.basis == "ground_up":
            raise ValueError(
                "weighed tails say nothing of losses under the threshold. Set method to cascade, "
                "or basis to above_threshold."
            )
        for way in ("least_squares", "moments"):
            if getattr(self, way) and "single" not in self.cascade:
                raise ValueError(f"{way} fits single distributions. Add 'single' to the cascade.")
        if self.moments and self.shared_tail:
            raise ValueError(
                "moments fits single distributions, and shared_tail allows only splices. Remove "
                "one of the two."
            )
        options = {
            "shared_tail": self.shared_tail,
            "tail_weight: amount": self.tail_weight == "amount",
            "tail_form: shifted": self.tail_form == "shifted",
        }
        for option in filter(options.get, options):
            if self.basis == "ground_up":
                raise ValueError(
                    f"{option} is for a body and a tail, which say nothing of losses under the "
                    "threshold. Set basis to above_threshold."
                )
            if not any("+" in name for name in self.candidates):
                raise ValueError(
                    f"{option} is for a body and a tail. Add 'splice' or 'empirical_body' to the "
                    "cascade, and name at least one of the tails."
                )
        return self


class FrequencySettings(_Choice):
    """With no `period`, losses are counted by week, or as finely as their dates allow."""

    period: Period | None = None
    families: list[FrequencyFamily] = Field(default_factory=lambda: list(FREQUENCIES))
    rule: Literal["tests", "variance_to_mean"] = "tests"
    critical_ratio: float = Field(2, ge=1)
    year: Literal["independent_periods", "scaled_period", "multiplied_count"] = (
        "independent_periods"
    )
    start: dt.date | None = None
    trend: Literal["auto", "none"] = "auto"
    exposure: ExposureSettings | None = None
    year_variance: Literal["auto", "none"] = "auto"

    _day = field_validator("start", mode="before")(as_day)

    @model_validator(mode="after")
    def _exposure_is_followed(self) -> Self:
        if self.exposure and self.trend == "none":
            raise ValueError("an exposure has no effect with trend: none. Remove one of the two.")
        return self

    @model_validator(mode="after")
    def _rule_has_its_families(self) -> Self:
        if self.rule == "variance_to_mean" and not set(RULE_FAMILIES) <= set(self.families):
            raise ValueError(
                "the rule variance_to_mean chooses between poisson and negative_binomial. "
                "Name both among the families."
            )
        return self

    @property
    def years_vary(self) -> bool:
        """Whether the year's rate has the forecast's spread.

        The other forms of `year` already scale up one period's variance.
        """
        return self.year_variance == "auto" and self.year == "independent_periods"

    @property
    def is_forecast(self) -> bool:
        """Whether the model takes its level or its spread from the forecast."""
        return self.trend != "none" or self.years_vary

    @property
    def uses_periods(self) -> bool:
        """Whether the distribution of one period's count enters the model.

        By default it does not. The forecast has measured all that makes whole years differ, and
        the counts in shorter periods depend on the days on which losses happen to be booked.
        """
        return not self.years_vary or self.force is not None or self.rule != "tests"

    @property
    def candidates(self) -> list[str]:
        return list(dict.fromkeys(self.families))
