"""The part of `results.json` that describes the model and its capital."""

from collections.abc import Mapping
from typing import Any

from oprisk_lib.capital import RiskMeasures
from oprisk_lib.data import LossHistory
from oprisk_lib.model.study import Study

RESULTS_FORMAT = 1

_OF_DATA = (
    "events",
    "total",
    "start",
    "end",
    "threshold",
    "currency",
    "reference_month",
    "excluded",
)


def data_results(history: LossHistory) -> dict[str, Any]:
    """The `data` section of `results.json`."""
    summary = history.summary()
    return {key: summary[key] for key in _OF_DATA}


def headline_results(
    history: LossHistory, study: Study, record: Mapping[str, Any]
) -> dict[str, Any]:
    """`record` is that of `FittedModel.record`, as it is or as a run has kept it."""
    return {
        "format": RESULTS_FORMAT,
        "data": data_results(history),
        "capital": RiskMeasures(**record["measures"]).as_dict()
        | study.capital.model_dump(include={"level", "appetite_level"})
        | {key: record[key] for key in ("prudent_car", "engine", "adjusted_car", "steps")},
        "units": record["model"]["units"],
    }
