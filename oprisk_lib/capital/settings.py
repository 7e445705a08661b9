"""The study's choices for sharing capital and for insurance."""

from collections import Counter
from typing import Literal, Self

from pydantic import Field, model_validator

from oprisk_lib.reading.dialect import Text, Texts
from oprisk_lib.schema import Section

AllocationMethod = Literal["stand_alone", "matched_shortfall", "euler"]

MOST_RELIEF = 0.2


class AllocationSettings(Section):
    """How capital is shared among the units."""

    method: AllocationMethod = "stand_alone"


class Layer(Section):
    """Pays what exceeds the `deductible`, and at most the `limit`."""

    deductible: float = Field(0.0, ge=0)
    limit: float | None = Field(None, gt=0)


class Policy(Section):
    """Covers all units unless it names some. The `haircut` is the share of payments not counted."""

    name: Text
    units: Texts | None = None
    per_loss: Layer | None = None
    per_year: Layer | None = None
    haircut: float = Field(0.0, ge=0, le=1)

    @model_validator(mode="after")
    def _has_terms(self) -> Self:
        if not (self.per_loss or self.per_year):
            raise ValueError(
                f"'{self.name}' has no terms. Give per_loss or per_year, each with a deductible "
                "and a limit."
            )
        return self


class InsuranceSettings(Section):
    """The policies that give relief, and the `cap` on it as a share of the requirement."""

    policies: list[Policy] = Field(min_length=1, max_length=1_000)
    cap: float = Field(MOST_RELIEF, ge=0, le=MOST_RELIEF)

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        for name, times in Counter(policy.name for policy in self.policies).items():
            if times > 1:
                raise ValueError(f"two policies are named '{name}'. Rename one.")
        return self
