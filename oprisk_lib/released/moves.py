"""The one table of moves, by which a name stays reachable at the path that a release gave it."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "oprisk_lib"

# Each module that is gone, and those that now hold its names.
MODULES = {
    "capital.basel_three": "capital.basel",
    "capital.checks": "model.plan",
    "capital.cover": "capital.policies",
    "capital.crossing": "capital.bridge",
    "capital.levels": "capital.measures",
    "capital.steps": "capital.adjustments",
    "cards": "representation",
    "fitting.bootstrap": "fitting.refit",
    "fitting.joining": "fitting.splice",
    "fitting.least_squares": "fitting.likelihood",
    "fitting.peaks": "fitting.thresholds",
    "fitting.restart": "fitting.refit",
    "losses.currency_codes": "reading.currency_codes",
    "losses.date_parts": "reading.dates",
    "losses.dates": "reading.dates",
    "losses.decoding": "reading.decoding",
    "losses.delimited": "reading.delimited",
    "losses.files": "reading.files",
    "losses.headings": "reading.headings",
    "losses.layout": "reading.layout",
    "losses.limits": "reading.limits",
    "losses.movements": "losses.netting",
    "losses.numbers": "reading.numbers",
    "losses.records": "reading.records",
    "losses.side_tables": "losses.series",
    "losses.synthetic_income": "losses.synthetic",
    "losses.table": "reading.table",
    "losses.text": "reading.text",
    "losses.totals": "reading.totals",
    "losses.workbook": "reading.workbook",
    "report.figures.dependence": "report.figures.capital",
    "report.figures.movement": "report.figures.capital",
    "report.figures.regulatory": "report.figures.capital",
    "report.figures.units": "report.figures.tails",
    "report.tables.articles": "report.tables.appendix",
    "report.tables.rivals": "report.tables.sensitivity",
    "runs.caveats": "audit.diff",
    "runs.compare": "audit.compare",
    "runs.diff": "audit.diff",
    "runs.files": "files",
    "runs.fingerprint": "runs.handover",
    "runs.latest": "runs.draft",
    "runs.loss_changes": "audit.loss_changes",
    "runs.placing": "model.scenarios",
    "runs.plan": "model.plan",
    "runs.study": "model.study",
    "runs.units": "model.units",
    "runs.verify": "audit.verify",
    "validation.counts": "validation.assumptions",
    "validation.coverage": "validation.backtests",
    "validation.data": "validation.history losses.counts",
    "validation.diversification": "validation.capital",
    "validation.engines": "validation.capital",
    "validation.fitted": "model.calibration released.notebooks",
    "validation.gauge": "aggregation.coarse_fft",
    "validation.interval": "model.interval",
    "validation.laws": "validation.fits",
    "validation.settings": "model.study",
    "validation.sizes": "validation.assumptions",
    "validation.steps": "validation.capital",
    "validation.trust": "validation.sensitivity released.notebooks",
}
NAMES = {
    "Gauge": "CoarseCapital",
    "Laws": "UnitFit",
    "SideTable": "SeriesTable",
    "Sizes": "ChosenSeverity",
}


class MovedModules:
    """An import hook. It makes an old module on request, which holds the names of the new ones."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        return ModuleSpec(name, self) if package == PACKAGE and old in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None  # An ordinary module will do.

    def exec_module(self, module: ModuleType) -> None:
        paths = MODULES[module.__name__.partition(".")[2]].split()
        for home in [import_module(f"{PACKAGE}.{path}") for path in reversed(paths)]:
            names: dict[str, Any] = {k: v for k, v in vars(home).items() if not k.startswith("__")}
            renamed = {old: names[new] for old, new in NAMES.items() if new in names}
            vars(module).update(names | renamed)


def install() -> None:
    sys.meta_path.append(MovedModules())
