"""Runs and notebooks of format 1, which took expected loss off after scores and insurance."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from oprisk_lib.capital.adjustments import Adjustments
from oprisk_lib.findings import Finding
from oprisk_lib.formats import Money


class _DeductedLast(Adjustments):
    @property
    def requirement(self) -> float:
        return self.car

    @property
    def gross(self) -> float:
        return self.car if self.scored is None else self.scored

    @property
    def deducted(self) -> float:
        return Adjustments(self.net, provided=self.provided).deducted

    @property
    def adjusted_car(self) -> float:
        return self.net - self.deducted


def as_reported(record: Mapping[str, Any]) -> Adjustments:
    """A stored run is compared by the figures that it gave, right or wrong."""
    return (Adjustments if "factor" in record else _DeductedLast)(**record)


def restated(results: dict[str, Any], money: Money) -> dict[str, Any]:
    """Their simulation chapter prints the relief before it tells the library of the basis."""
    printed, steps = results["published"]["insurance"], Adjustments(**results["adjustments"])
    if not steps.deducted or printed["gross"] == steps.gross:
        return results
    finding = Finding.of(
        "insurance-table-outdated",
        "The section on insurance is from an earlier notebook, and takes the cap before expected "
        f"loss is deducted. The relief that counts is {money(steps.relief)}, on a requirement of "
        f"{money(steps.gross)}. The table of steps and the adjusted capital have it right.",
    )
    right = printed | {name: getattr(steps, name) for name in ("gross", "relief", "net")}
    return results | {
        "published": results["published"] | {"insurance": right},
        "findings": [*results.get("findings", []), asdict(finding)],
    }
