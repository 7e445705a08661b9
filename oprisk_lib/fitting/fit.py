"""The result of fitting a distribution."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Generic, TypeVar

import numpy as np

from oprisk_lib import formats
from oprisk_lib.distributions import Frequency, Severity, Truncated
from oprisk_lib.representation import Card, Shown

Distribution = TypeVar("Distribution", Severity, Frequency)


class Flaw(Enum):
    """Why a fit's parameters deserve distrust. The values complete "the fit ..."."""

    NOT_CONVERGED = "did not converge"
    COLLAPSED = "has a component that collapsed on a few amounts"
    ON_BOUND = "has a parameter at the edge of its range"
    ON_RIDGE = "lies on a ridge, where very different parameters fit almost as well"
    OVERDISPERSED = "does not exist, as the counts' variance exceeds their mean"
    UNDERDISPERSED = "tends to the Poisson, as the counts' variance does not exceed their mean"

    @property
    def fatal(self) -> bool:
        """Whether the fit is unusable, as opposed to having poorly identified parameters."""
        return self not in (Flaw.ON_BOUND, Flaw.ON_RIDGE)


@dataclass(frozen=True)
class Fit(Shown, Generic[Distribution]):
    """A fitted severity or frequency, as `fit_severity` and `fit_frequency` return it.

    Attributes
    ----------
    distribution
        The fitted distribution. A severity is conditional on the threshold.
    loglik
        The maximised log-likelihood. NaN for an empirical distribution, or a fit by another method.
    size
        The number of amounts or periods used.
    estimates, standard_errors
        The fitted parameters by name. A standard error is NaN where there is none.
    flaw
        None, or the reason to distrust the fit. A flawed fit raises no error, so check this.
    """

    distribution: Distribution
    loglik: float
    size: int
    estimates: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    flaw: Flaw | None = None

    @property
    def params(self) -> dict[str, Any]:
        """The parameters as a model file names them, before any truncation."""
        fitted = self.distribution
        spec = fitted.base.spec() if isinstance(fitted, Truncated) else fitted.spec()
        return {name: value for name, value in spec.items() if name != "family"}

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2 k - 2 loglik for k fitted parameters."""
        return 2 * len(self.estimates) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, k log(size) - 2 loglik."""
        return float(np.log(self.size) * len(self.estimates) - 2 * self.loglik)

    def brief(self) -> str:
        def written(name: str, value: float) -> str:
            error = self.standard_errors.get(name, np.nan)
            return f"{name}={value:.6g}" + (f" ± {error:.2g}" if np.isfinite(error) else "")

        estimates = ", ".join(map(written, self.estimates, self.estimates.values()))
        terms = [f"{self._title} {self._state}", estimates]
        if np.isfinite(self.loglik):
            terms.append(f"log-likelihood {self.loglik:.1f}")
        return "; ".join(filter(None, terms))

    def card(self) -> Card:
        facts = {"Distribution": self.distribution.brief(), "The fit": self._state}
        if np.isfinite(self.loglik):
            figures = {"Log-likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
            facts |= {name: formats.fixed(figure, 1) for name, figure in figures.items()}
        rows = [
            {
                "Parameter": name,
                "Estimate": formats.number(value, 6),
                "Standard error": formats.number(self.standard_errors.get(name, np.nan), 2),
            }
            for name, value in self.estimates.items()
        ]
        return Card(self._title, facts, rows)

    @property
    def _title(self) -> str:
        data = "loss" if isinstance(self.distribution, Severity) else "period"
        spec = self.distribution.spec()
        start = f" from {spec['threshold']:.6g}" if spec.get("threshold") else ""
        return f"Fit of {spec['family']} to {formats.plural(self.size, data)}{start}"

    @property
    def _state(self) -> str:
        if self.flaw:
            return self.flaw.value
        return "converged" if self.estimates else "has no parameters"
