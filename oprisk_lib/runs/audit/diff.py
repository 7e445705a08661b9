"""What changed from one run to another, in JSON's types."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from oprisk_lib.aggregation import Model, Unit, total
from oprisk_lib.capital.bridge import Position, bridges, shared_units
from oprisk_lib.data.account import MERGED
from oprisk_lib.findings import Finding, worst_first
from oprisk_lib.formats import level, listing, month, plural
from oprisk_lib.model.results import data_results
from oprisk_lib.runs.audit.loss_changes import loss_changes
from oprisk_lib.runs.snapshot import Snapshot, flattened
from oprisk_lib.runs.stored import open_run
from oprisk_lib.workers import Workers

Rows = list[dict[str, Any]]

LONGEST_LIST = 8  # An empirical distribution has a list as long as the losses.


def diff_runs(first: Path, second: Path) -> dict[str, Any]:
    """Two finished runs, with how their code and platforms differ."""
    old, new = open_run(first), open_run(second)
    environment = _changed(old.manifest.facts(), new.manifest.facts(), "name")
    return compare(Snapshot.of_stored(old), Snapshot.of_stored(new)) | {"environment": environment}


def compare(before: Snapshot, after: Snapshot, workers: Workers | None = None) -> dict[str, Any]:
    """Amounts in two currencies are never subtracted: what would need that is None."""
    comparable, bridge = in_one_currency(before, after), None
    if comparable:
        car, adjusted = bridges(before.position, after.position, workers)
        bridge = {"car": car.as_dict(), "adjusted_car": adjusted.as_dict()}
    return {
        "before": _overview(before),
        "after": _overview(after),
        "bridge": bridge,
        "caveats": list(caveats(before, after)),
        "files": _files(before.files, after.files),
        "losses": loss_changes(before.history, after.history) if comparable else None,
        "settings": _changed(before.settings, after.settings, "key"),
        "units": _units(before.position, after.position, comparable),
        "findings": list(_findings(before.findings, after.findings)),
        "allocation": _allocation(before, after) if comparable else None,
    }


def _overview(run: Snapshot) -> dict[str, Any]:
    adjustments = run.position.adjustments
    capital = {"car": adjustments.car, "adjusted_car": adjustments.adjusted_car}
    data = data_results(run.history)
    data["excluded"] = {why: rows for why, rows in data["excluded"].items() if why not in MERGED}
    return {"digest": run.digest, "level": run.position.level} | capital | data


def _changed(old: dict[str, Any], new: dict[str, Any], label: str) -> Rows:
    return [
        {label: key, "before": old.get(key), "after": new.get(key)}
        for key in new | old
        if old.get(key, []) != new.get(key, [])  # An empty list sets nothing.
    ]


def _files(old: dict[str, str], new: dict[str, str]) -> Rows:
    return [row | {"status": _status(row, "changed")} for row in _changed(old, new, "name")]


def _status(row: dict[str, Any], otherwise: str) -> str:
    return "added" if row["before"] is None else "removed" if row["after"] is None else otherwise


def _units(before: Position, after: Position, comparable: bool) -> Rows:
    """Those that differ, by how far their own capital moved."""
    old, new = ({unit.name: unit for unit in one.model.units} for one in (before, after))
    fitted = before.footings.keys() & after.footings.keys()
    regrouped, rows = fitted - set(shared_units(before.footings, after.footings)), []
    for name in new | old:
        then, now = (dict(flattened(u[name].spec())) if name in u else {} for u in (old, new))
        parameters = _changed(then, now, "key")
        if parameters or name in regrouped:
            row = {
                "name": name,
                "before": _unit(old[name], before.level) if name in old else None,
                "after": _unit(new[name], after.level) if name in new else None,
            }
            listed = [_shortened(one) for one in parameters if name in old and name in new]
            status = _status(row, "regrouped" if name in regrouped else "changed")
            rows.append(row | {"status": status, "parameters": listed})

    def move(row: dict[str, Any]) -> float:
        then, now = (row[side]["car"] if row[side] else 0.0 for side in ("before", "after"))
        return abs(now - then) if comparable else now

    return sorted(rows, key=move, reverse=True)


def _unit(unit: Unit, level: float) -> dict[str, Any]:
    alone = Unit(unit.name, unit.frequency, unit.severity, unit.periods_per_year)
    return {
        "frequency": _law_name(unit.frequency.spec()),
        "severity": _law_name(unit.severity.spec()),
        "losses_per_year": float(unit.losses_per_year),
        "mean_loss": float(unit.severity.mean()),
        "car": total.estimate(Model((alone,)), level).var.value,
    }


def _law_name(spec: dict[str, Any]) -> str:
    """As a study names it: a splice is body+tail."""
    if spec["family"] == "splice":
        return f"{_law_name(spec['body'])}+{_law_name(spec['tail'])}"
    if spec["family"] == "blend":
        return f"{_law_name(spec['internal'])} with external {_law_name(spec['external'])}"
    if spec["family"] == "tabulated":
        return "weighed"
    return _law_name(spec["law"]) if "law" in spec else spec["family"]


def _shortened(row: dict[str, Any]) -> dict[str, Any]:
    lists = {key: len(value) for key, value in row.items() if isinstance(value, list)}
    return row | {key: f"{size:,} values" for key, size in lists.items() if size > LONGEST_LIST}


def _findings(before: list[Finding], after: list[Finding]) -> Iterator[dict[str, Any]]:
    """Of several with one id and unit, the worst counts."""
    old, new = (
        {(one.id, one.unit): one for one in reversed(worst_first(side))} for side in (before, after)
    )

    for latest in worst_first(reversed((old | new).values())):
        key = latest.id, latest.unit
        then, now = (side[key].level if key in side else None for side in (old, new))
        if then != now:
            status = "changed" if then and now else "new" if now else "gone"
            levels = {"status": status, "before": then, "after": now}
            yield {"id": latest.id, "unit": latest.unit, **levels, "message": latest.message}


def _allocation(before: Snapshot, after: Snapshot) -> Rows:
    rows: Rows = []
    for cell in after.allocation | before.allocation:
        then, now = (run.allocation.get(cell, 0.0) for run in (before, after))
        if then != now:
            names = {"business_line": cell[0], "event_type": cell[1]}
            rows.append(names | {"before": then, "after": now, "change": now - then})
    return sorted(rows, key=lambda row: -abs(row["change"]))


def in_one_currency(before: Snapshot, after: Snapshot) -> bool:
    """A currency that is not stated is taken to be the other run's, with a caveat."""
    return len({before.history.currency, after.history.currency} - {None}) < 2


def caveats(before: Snapshot, after: Snapshot) -> Iterator[dict[str, str]]:
    for name, message in (*_on_money(before, after), *_on_models(before, after)):
        yield {"id": name, "message": message}
        if name == "currency":
            return


def _on_money(before: Snapshot, after: Snapshot) -> Iterator[tuple[str, str]]:
    old, new = before.history, after.history
    if not in_one_currency(before, after):
        text = (
            f"The runs are in {old.currency} and {new.currency}, so no amounts are compared and "
            "there is no bridge. Run the first study again with the second's data.currency."
        )
        yield "currency", text
    elif old.currency != new.currency:
        stated = old.currency or new.currency
        text = f"Only one run states its currency. Both are taken to be in {stated}."
        yield "currency-unstated", text
    if old.reference_month != new.reference_month:
        then, now = (
            month(one.reference_month) if one.reference_month else "each loss's own date"
            for one in (old, new)
        )
        text = (
            f"Amounts were in the prices of {then}, and are now in those of {now}. The bridge "
            "does not take that out: inflation counts as a change in the size of losses."
        )
        yield "prices", text


def _on_models(before: Snapshot, after: Snapshot) -> Iterator[tuple[str, str]]:
    old, new = before.position, after.position
    shared, fitted = shared_units(old.footings, new.footings), old.footings | new.footings
    if not shared:
        text = (
            "The two models share no fitted unit, so frequency and severity cannot be told apart. "
            "Any change in them, or in correlations, is within the step for units."
        )
        yield "no-shared-unit", text
    elif others := [name for name in fitted if name not in shared]:
        text = (
            f"Frequency and severity cover the {plural(len(shared), 'fitted unit')} that the runs "
            f"share. The step for units holds every change in {listing(others, 3)}."
        )
        yield "units-differ", text
    if moved := [name for name in shared if old.footings[name].scope != new.footings[name].scope]:
        text = (
            f"The threshold, its indexing or the basis changed for {listing(moved, 3)}. Where "
            "both the count and the size of losses moved with it, they make one step, which also "
            "holds the effect of any new losses."
        )
        yield "threshold", text
    if old.level != new.level:
        text = (
            f"Capital was at {level(old.level)}, and is now at {level(new.level)}. Each other "
            "step is the mean of its effects at the two levels."
        )
        yield "level", text
    if before.is_simulated or after.is_simulated:
        text = (
            f"{_which(before.is_simulated, after.is_simulated)} took capital from a simulation, "
            "so part of the move can be chance. Steps are computed by the FFT or, under a copula, "
            "from the same random numbers; the step for the engine holds the rest."
        )
        if old.model.dependence.is_copula != new.model.dependence.is_copula:
            text += " Only one run has a copula, so the step for dependence has its sampling error."
        yield "simulated", text
    if any(infinite := [math.isinf(one.model.expected_loss()) for one in (old, new)]):
        text = (
            f"{_which(*infinite)} had an infinite expected loss. Capital is still finite, but it "
            "swings with small changes in the tail, and no expected loss can be deducted from it."
        )
        yield "infinite-mean", text


def _which(first: bool, second: bool) -> str:
    return "Both runs" if first and second else f"The {'earlier' if first else 'later'} run"
