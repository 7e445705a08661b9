"""What a run was made from, and how its checks bear on the regulation."""

from typing import Any

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.data.income import read_income
from oprisk_lib.report.display import ResultFrame
from oprisk_lib.report.tables import appendix as tables
from oprisk_lib.report.tables import data as data_tables
from oprisk_lib.report.tables import regulatory as income_tables
from oprisk_lib.runs.digest import CIRCUMSTANCES, hash_file
from oprisk_lib.runs.folder import RESULTS
from oprisk_lib.runs.manifest import seeds
from oprisk_lib.runs.run import Run
from oprisk_lib.validation.articles import REQUIREMENTS

_PACKAGES = {
    "NumPy": "Arrays and random numbers",
    "SciPy": "Distributions, optimisers and the fast Fourier transform",
    "Numba": "The compiled simulation",
    "pandas": "Tables of losses",
    "Matplotlib": "Figures",
    "papermill": "Running the chapters",
    "Typst": "Typesetting",
}
_SEEDED = {
    "fit_tests": "Tests of fit",
    "sensitivity": "The interval for capital",
    "simulation": "Monte Carlo",
}
_UNLISTED = (*CIRCUMSTANCES, "commentary")
_CHECKED = [one for one in REQUIREMENTS if one.check]


class Appendix:
    def __init__(self, run: Run) -> None:
        self._run, self._study, self._findings = run, run.study, run.findings()

    def settings(self) -> pd.DataFrame:
        return ResultFrame(tables.settings(self._study, _UNLISTED))

    def unset_keys(self) -> pd.DataFrame:
        return ResultFrame(tables.unset(self._study, _UNLISTED))

    def input_files(self) -> pd.DataFrame:
        study, inputs = self._study, []
        for prefix, data in (("", study.data), ("external ", study.external)):
            if data:
                inputs += [(f"{prefix}losses", path) for path in data.files]
                sides = {"price index": data.price_index, "exchange rates": data.rates}
                inputs += [(prefix + role, side.file) for role, side in sides.items() if side]
        others: dict[str, Any] = {"scenarios": study.scenarios, "income": study.regulatory}
        others["commentary"] = study.report.commentary
        inputs += [(role, side.file) for role, side in others.items() if side and side.file]
        if study.previous_run:
            inputs.append(("previous run", study.previous_run / RESULTS))
        rows = [(formats.sentence_case(role), path.name, hash_file(path)) for role, path in inputs]
        return pd.DataFrame(rows, columns=["Input", "File", "SHA-256"])

    def reading(self, external: bool = False) -> pd.DataFrame | None:
        history = self._run.external if external else self._run.history
        return ResultFrame(data_tables.reading(history)) if history else None

    def balances(self, external: bool = False) -> pd.DataFrame | None:
        history = self._run.external if external else self._run.history
        return ResultFrame(tables.balances(history)) if history else None

    def into_units(self) -> pd.DataFrame:
        lda = self._run.lda
        placed = tables.into_units(lda.history, lda.units_of_measure, lda.fitted_units)
        assert placed["Losses"].iloc[-1] == len(lda.history.events)
        return ResultFrame(placed)

    def income_reading(self) -> pd.DataFrame | None:
        if not (settings := self._study.regulatory):
            return None
        return ResultFrame(income_tables.reading(read_income(settings, self._run.money.currency)))

    def describe_scenarios(self) -> str:
        if not self._study.scenarios:
            return ""
        lda, written = self._run.lda, len({one.name for one in self._study.scenarios.table})
        derived = sum(bool(one.pivot) for one in lda.scenarios)
        placed = [*lda.scenarios, *lda.views]
        origins = {
            "from the file": len(placed) - written - derived,
            "written in the study": written,
            "derived from the external losses": derived,
        }
        counted = formats.listing(f"{number:,} {how}" for how, number in origins.items() if number)
        return f"The model has {formats.plural(len(placed), 'scenario')}: {counted}."

    def machine(self) -> pd.DataFrame:
        environment = self._run.environment
        made_with = {
            "Version of oprisk": environment.code["version"],
            "SHA-256 of its code": environment.code["library"],
            "SHA-256 of the chapters": environment.code["chapters"],
            "Python": environment.python,
            "System": environment.platform,
            "Processor": environment.processor,
        }
        return pd.DataFrame(made_with.items(), columns=["Item", "In this run"])

    def packages(self) -> pd.DataFrame:
        versions = self._run.environment.packages
        rows = [(n, versions.get(n.lower(), "not recorded"), use) for n, use in _PACKAGES.items()]
        return pd.DataFrame(rows, columns=["Package", "Version", "Used for"])

    def seeds(self) -> pd.DataFrame:
        rows = [(_SEEDED[section], str(seed)) for section, seed in seeds(self._study).items()]
        return pd.DataFrame(rows, columns=["Random numbers for", "Seed"])

    def changed_chapters(self) -> pd.DataFrame | None:
        rows = [(name, how.capitalize()) for name, how in self._run.environment.notebooks.items()]
        return pd.DataFrame(rows, columns=["Notebook", "Change"]) if rows else None

    def describe_chapters(self) -> str:
        if self._run.environment.notebooks:
            return (
                "These chapters are not the standard ones of this version, and need a review of "
                "their own."
            )
        return (
            "Every chapter is the standard one of this version: none was edited, added or removed."
        )

    def checked(self) -> pd.DataFrame:
        """Each point of the regulation that has a check, and the run's findings under it."""
        remarks = {}
        for one in (one for one in _CHECKED if one.article in self._not_engaged):
            still = ", but was checked" if one.raised(self._findings) else ""
            remarks[one.label] = f"Does not apply{still}."
        if self._study.approach == "top_down":
            remarks["30(c)"] = "Not checked: the study is top-down."
        if not self._study.data.price_index:
            remarks["29(g)"] = "Losses are not adjusted: the study gives no price index."
        return ResultFrame(tables.checked(REQUIREMENTS, self._findings, remarks))

    def unchecked(self) -> pd.DataFrame:
        return ResultFrame(tables.unchecked(REQUIREMENTS))

    def describe_checks(self) -> str:
        raised = {one.label: one.raised(self._findings) for one in _CHECKED}
        text = [
            f"This run has findings under {sum(map(bool, raised.values()))} of the {len(raised)} "
            "rows below."
        ]
        if serious := [label for label, levels in raised.items() if "serious" in levels]:
            text.append(f"Those under {formats.listing(serious, 12)} are serious.")
        text += [f"Article {n} does not apply, as {why}." for n, why in self._not_engaged.items()]
        if "sensitivity" not in self._run.chapters:
            text.append(
                "This run has no sensitivity chapter, so the checks of rival distributions, of the "
                "interval and of the effect of one loss were not made."
            )
        return " ".join(text)

    @property
    def _not_engaged(self) -> dict[int, str]:
        reasons = {}
        if not self._study.external:
            reasons[25] = "no external losses are used"
        if not self._study.scenarios:
            reasons[26] = "no scenarios are given"
        if self._study.capital.basis == "total":
            reasons[33] = "capital here includes the expected loss"
        if len(self._run.lda.cells) == 1:
            reasons[34] = "the model has one unit"
        elif self._study.dependence.method == "sum":
            reasons[34] = "the units' quantiles are summed, with no credit for diversification"
        return reasons
