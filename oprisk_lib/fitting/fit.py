"""The result of fitting a distribution."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Generic, TypeVar

import numpy as np

from oprisk_lib import formats
from oprisk_lib.distributions import Frequency, Severity, Truncated
from oprisk_lib.representation import Card, Shown

Law = TypeVar("Law", Severity, Frequency)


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
        """Whether the fit itself is unusable, and not merely its parameters ill-determined."""
        return self not in (Flaw.ON_BOUND, Flaw.ON_RIDGE)


@dataclass(frozen=True)
class Fit(Shown, Generic[Law]):
    """A fit to `size` observations.

    A severity's `distribution` is conditional on the threshold. `estimates` and `standard_errors`
    cover the fitted parameters only; an error is NaN where there is none. `loglik` is NaN unless
    the fit maximised it, as for an empirical distribution or by least squares.
    """

    distribution: Law
    loglik: float
    size: int
    estimates: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    flaw: Flaw | None = None

    @property
    def params(self) -> dict[str, Any]:
        """The parameters as a model file names them, before any truncation."""
        law = self.distribution
        spec = law.base.spec() if isinstance(law, Truncated) else law.spec()
        return {name: value for name, value in spec.items() if name != "family"}

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.loglik

    @property
    def bic(self) -> float:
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
