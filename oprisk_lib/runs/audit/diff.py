"""What changed from one run to another: inputs, losses, settings, models and capital."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.aggregation import Model, Unit, total
from oprisk_lib.capital.bridge import Position, bridges, shared_units
from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import CELL
from oprisk_lib.data.history import MERGED
from oprisk_lib.findings import Finding, worst_first
from oprisk_lib.formats import level, listing, month, plural
from oprisk_lib.model.results import data_results
from oprisk_lib.runs.snapshot import Snapshot, flattened
from oprisk_lib.runs.stored import open_run
from oprisk_lib.workers import Workers

Rows = list[dict[str, Any]]

LONGEST_LIST = 8  # An empirical distribution has a list as long as the losses.
MOST_LISTED = 10  # Of the losses with each kind of change.
_BITS = 36  # Amounts that agree to eleven digits differ only by the order of some sum.


def diff_runs(first: Path, second: Path) -> dict[str, Any]:
    """Return `compare` of the runs in two folders, with how their environments differ."""
    old, new = open_run(first), open_run(second)
    environment = _changed(old.manifest.facts(), new.manifest.facts(), "name")
    return compare(Snapshot.of_stored(old), Snapshot.of_stored(new)) | {"environment": environment}


def compare(before: Snapshot, after: Snapshot, workers: Workers | None = None) -> dict[str, Any]:
    """Return what changed from one run to the next, as `oprisk diff --json` prints it.

    Amounts in two currencies are never subtracted, so whatever would need that is None.
    """
    # A currency that is not stated is taken to be the other run's, with a caveat.
    comparable = len({before.history.currency, after.history.currency} - {None}) < 2
    bridge = None
    if comparable:
        car, adjusted = bridges(before.position, after.position, workers)
        bridge = {"car": car.as_dict(), "adjusted_car": adjusted.as_dict()}
        caveats = _caveats_on_money(before, after) | _caveats_on_models(before, after)
    else:
        caveats = {
            "currency": (
                f"The runs are in {before.history.currency} and {after.history.currency}, so no "
                "amounts are compared and there is no bridge. Run the first study again with the "
                "second's data.currency."
            )
        }
    return {
        "before": _overview(before),
        "after": _overview(after),
        "bridge": bridge,
        "caveats": [{"id": name, "message": text} for name, text in caveats.items()],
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
    if row["before"] is None:
        return "added"
    return "removed" if row["after"] is None else otherwise


def _units(before: Position, after: Position, comparable: bool) -> Rows:
    """The units that differ, in order of the move in their stand-alone capital."""
    old, new = ({unit.name: unit for unit in one.model.units} for one in (before, after))
    fitted = before.footings.keys() & after.footings.keys()
    regrouped = fitted - set(shared_units(before.footings, after.footings))
    rows = []
    for name in new | old:
        then = dict(flattened(old[name].spec())) if name in old else {}
        now = dict(flattened(new[name].spec())) if name in new else {}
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
        "frequency": _distribution_name(unit.frequency.spec()),
        "severity": _distribution_name(unit.severity.spec()),
        "losses_per_year": float(unit.losses_per_year),
        "mean_loss": float(unit.severity.mean()),
        "car": total.estimate(Model((alone,)), level).var.value,
    }


def _distribution_name(spec: dict[str, Any]) -> str:
    """A distribution as a study names it: a splice is body+tail."""
    if spec["family"] == "splice":
        return f"{_distribution_name(spec['body'])}+{_distribution_name(spec['tail'])}"
    if spec["family"] == "blend":
        internal = _distribution_name(spec["internal"])
        return f"{internal} with external {_distribution_name(spec['external'])}"
    if spec["family"] == "tabulated":
        return "weighed"
    return _distribution_name(spec["law"]) if "law" in spec else spec["family"]


def _shortened(row: dict[str, Any]) -> dict[str, Any]:
    lists = {key: len(value) for key, value in row.items() if isinstance(value, list)}
    return row | {key: f"{size:,} values" for key, size in lists.items() if size > LONGEST_LIST}


def _findings(before: list[Finding], after: list[Finding]) -> Iterator[dict[str, Any]]:
    """Findings that are new, gone or at another level. Of several alike, the worst counts."""
    old, new = (
        {(one.id, one.unit): one for one in reversed(worst_first(side))} for side in (before, after)
    )

    for latest in worst_first(reversed((old | new).values())):
        key = latest.id, latest.unit
        then, now = (side[key].level if key in side else None for side in (old, new))
        if then != now:
            yield {
                "id": latest.id,
                "unit": latest.unit,
                "status": "changed" if then and now else "new" if now else "gone",
                "before": then,
                "after": now,
                "message": latest.message,
            }


def _allocation(before: Snapshot, after: Snapshot) -> Rows:
    rows: Rows = []
    for cell in after.allocation | before.allocation:
        then, now = (run.allocation.get(cell, 0.0) for run in (before, after))
        if then != now:
            names = {"business_line": cell[0], "event_type": cell[1]}
            rows.append(names | {"before": then, "after": now, "change": now - then})
    return sorted(rows, key=lambda row: -abs(row["change"]))


def _caveats_on_money(before: Snapshot, after: Snapshot) -> dict[str, str]:
    old, new = before.history, after.history
    caveats = {}
    if old.currency != new.currency:
        stated = old.currency or new.currency
        caveats["currency-unstated"] = (
            f"Only one run states its currency. Both are taken to be in {stated}."
        )
    if old.reference_month != new.reference_month:
        then, now = (
            month(one.reference_month) if one.reference_month else "each loss's own date"
            for one in (old, new)
        )
        caveats["prices"] = (
            f"Amounts were in the prices of {then}, and are now in those of {now}. The bridge "
            "does not take that out: inflation counts as a change in the size of losses."
        )
    return caveats


def _caveats_on_models(before: Snapshot, after: Snapshot) -> dict[str, str]:
    old, new = before.position, after.position
    shared = shared_units(old.footings, new.footings)
    others = [name for name in old.footings | new.footings if name not in shared]
    caveats = {}
    if not shared:
        caveats["no-shared-unit"] = (
            "The two models share no fitted unit, so frequency and severity cannot be told apart. "
            "Any change in them, or in correlations, is within the step for units."
        )
    elif others:
        caveats["units-differ"] = (
            f"Frequency and severity cover the {plural(len(shared), 'fitted unit')} that the runs "
            f"share. The step for units holds every change in {listing(others, 3)}."
        )
    moved = [name for name in shared if old.footings[name].scope != new.footings[name].scope]
    if moved:
        caveats["threshold"] = (
            f"The threshold, its indexing or the basis changed for {listing(moved, 3)}. Where "
            "both the count and the size of losses moved with it, they make one step, which also "
            "holds the effect of any new losses."
        )
    if old.level != new.level:
        caveats["level"] = (
            f"Capital was at {level(old.level)}, and is now at {level(new.level)}. Each other "
            "step is the mean of its effects at the two levels."
        )
    if before.is_simulated or after.is_simulated:
        caveats["simulated"] = (
            f"{_which(before.is_simulated, after.is_simulated)} took capital from a simulation, "
            "so part of the move can be chance. Steps are computed by the FFT or, under a copula, "
            "from the same random numbers; the step for the engine holds the rest."
        )
        if old.model.dependence.is_copula != new.model.dependence.is_copula:
            caveats["simulated"] += (
                " Only one run has a copula, so the step for dependence has its sampling error."
            )
    infinite = [math.isinf(position.model.expected_loss()) for position in (old, new)]
    if any(infinite):
        caveats["infinite-mean"] = (
            f"{_which(*infinite)} had an infinite expected loss. Capital is still finite, but it "
            "swings with small changes in the tail, and no expected loss can be deducted from it."
        )
    return caveats


def _which(first: bool, second: bool) -> str:
    return "Both runs" if first and second else f"The {'earlier' if first else 'later'} run"


def loss_changes(before: LossHistory, after: LossHistory) -> dict[str, Any]:
    """Find the losses that were added, removed, restated or reclassified.

    Losses are paired by event id, and those without one by date, cell and amount before indexing.
    Each kind of change has the number of losses, their effect on the total, and the largest.
    """
    old, new = _losses(before), _losses(after)
    if not _share_ids(old, new):
        old["id"] = new["id"] = ""
    same, old, new = _paired(old, new, ["id", "date", *CELL, "size"])
    reclassified, old, new = _paired(old, new, ["id", "date", "size"])
    restated, old, new = _paired(old, new, ["id", "date", *CELL])
    changed, old, new = _paired(old, new, ["id"], by_id_alone=True)
    added = new.rename(columns={"nominal": "after"})
    removed = old.assign(before=old["nominal"])
    late = added["date"].between(str(before.start), str(before.end))
    withdrawn = removed["date"].between(str(after.start), str(after.end))
    kinds = {
        "added_outside_window": added[~late],
        "added": added[late],
        "removed_outside_window": removed[~withdrawn],
        "removed": removed[withdrawn],
        "restated": pd.concat([restated, changed]),
        "reclassified": reclassified,
    }
    return {"unchanged": len(same)} | {kind: _summary(rows) for kind, rows in kinds.items()}


def _losses(history: LossHistory) -> pd.DataFrame:
    """The largest first, so that of several on one day and cell the largest are paired."""
    events = history.events.assign(event_id=history.events.get("event_id", ""))
    events = events[["date", *CELL, "nominal", "event_id"]].assign(id=events["event_id"])
    events = events.astype(dict.fromkeys([*CELL, "id"], object))
    mantissa, exponent = np.frexp(events["nominal"].to_numpy())
    events = events.assign(size=np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS))
    return events.sort_values("nominal", ascending=False, kind="stable")


def _share_ids(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    """False if only one history has ids, or if each export numbers its events afresh."""
    alike = _paired(old, new, ["date", "size"])[0]
    kept = _paired(old, new, ["id", "date", "size"])[0]
    return all((side["id"] != "").any() for side in (old, new)) and 2 * len(kept) >= len(alike)


def _paired(
    old: pd.DataFrame, new: pd.DataFrame, keys: list[str], by_id_alone: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The losses that agree on `keys`, one to one, and those left on each side."""
    left, right = (
        side[keys].assign(turn=side.groupby(keys).cumcount(), row=side.index) for side in (old, new)
    )
    pairs = left.merge(right, on=[*keys, "turn"])
    if by_id_alone:
        pairs = pairs[pairs["id"] != ""]
    old_rows, new_rows = pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()
    both = new.loc[new_rows].rename(columns={"nominal": "after"})
    both["before"] = old["nominal"].loc[old_rows].to_numpy()
    return both, old.drop(old_rows), new.drop(new_rows)


def _summary(rows: pd.DataFrame) -> dict[str, Any]:
    rows = rows.reindex(columns=["event_id", "date", *CELL, "before", "after"])
    change = rows["after"].fillna(0) - rows["before"].fillna(0)
    ranked = rows.assign(weight=change.abs()).sort_values(
        ["weight", "after"], ascending=False, kind="stable"
    )
    largest = ranked.head(MOST_LISTED).drop(columns="weight")
    largest = largest.assign(date=largest["date"].dt.strftime("%Y-%m-%d")).astype(object)
    records = largest.where(largest.notna() & (largest != ""), None).to_dict("records")
    return {"events": len(rows), "change": float(change.sum()), "largest": records}
