"""The subcommand that computes the capital of a model file."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oprisk_lib import formats
from oprisk_lib.cli.terminal import Json, messages, print_json, print_pairs
from oprisk_lib.errors import InputError

if TYPE_CHECKING:
    from oprisk_lib.aggregation import Dependence
    from oprisk_lib.aggregation.model import Estimate


class Engine(StrEnum):
    """The choices of --engine. Each is the name of a module in `aggregation`."""

    fft = "fft"
    monte_carlo = "monte_carlo"
    panjer = "panjer"
    single_loss = "single_loss"


def capital(
    model_file: Annotated[Path, typer.Argument(metavar="MODEL", help="A model, in YAML or JSON.")],
    engine: Annotated[
        Engine | None, typer.Option(help="By default fft, or monte_carlo for a copula.")
    ] = None,
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.999,
    years: Annotated[
        int | None,
        typer.Option(help="Years to simulate; by default a million, or as the file says."),
    ] = None,
    precision: Annotated[
        float | None, typer.Option(help="Simulate until the 95% interval is this narrow, as ±0.01.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The seed; by default 1, or as the file says.")
    ] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="By default, every core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to simulate on.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compute the capital of a model file."""
    from importlib import import_module

    from oprisk_lib.aggregation import Model, total
    from oprisk_lib.aggregation.model import check_level
    from oprisk_lib.aggregation.settings import SimulationSettings
    from oprisk_lib.files import read_yaml
    from oprisk_lib.runs.progress import Task
    from oprisk_lib.schema import validate
    from oprisk_lib.workers import Workers

    check_level(level)
    model = Model.from_spec(read_yaml(model_file, "model file"))
    dependence = None if model.is_independent else model.dependence
    copula = dependence if dependence and dependence.is_copula else None
    engine = engine or (Engine.monte_carlo if copula else Engine.fft)
    if engine is Engine.monte_carlo:
        in_file = {"years": copula.years, "seed": copula.seed} if copula else {}
        given = {"years": years, "seed": seed, "precision": precision, "threads": threads}
        given = {key: value for key, value in given.items() if value is not None}
        settings = validate(SimulationSettings, in_file | given)
        with Task("Simulating", messages()) as task:
            workers = Workers(threads, scheduler, task.advance, task.notify)
            simulation = total.simulate(model, settings, level, workers)
            task.notify(f"{simulation.years:,} years simulated.")
        estimate = simulation.estimate(level)
        wanted = precision
    elif copula:
        raise InputError(
            f"The {engine} engine cannot compute {copula.phrase}. Use --engine monte_carlo."
        )
    else:
        method = import_module(f"oprisk_lib.aggregation.{engine}")
        estimate = total.by_engine(method.estimate, model, level)
        wanted = getattr(method, "TOLERANCE", None)
    if wanted and estimate.var.precision > wanted:
        messages().print(
            f"Warning: the {engine} engine reached its limit at ±{estimate.var.precision:.3%}, "
            f"short of ±{wanted:.3%}. Read the range, not the figure alone."
        )
    _print_estimate(estimate, engine, dependence, as_json)


def _print_estimate(
    estimate: "Estimate", engine: Engine, dependence: "Dependence | None", as_json: bool
) -> None:
    is_approximation = engine is Engine.single_loss
    bands = {name: band for name, band in vars(estimate).items() if name != "level"}
    if as_json:
        content = {"engine": engine, "level": estimate.level, "approximation": is_approximation}
        if dependence:
            content["dependence"] = dependence.method
        for name, (value, low, high) in bands.items():
            content |= {name: value, f"{name}_low": low, f"{name}_high": high}
        print_json(content)
        return
    pairs = [
        ("Engine", f"{engine} (an approximation)" if is_approximation else engine),
        ("Level", formats.level(estimate.level)),
    ]
    if dependence:
        pairs.append(("Dependence", dependence.title))
    for name, (value, low, high) in bands.items():
        title = "Capital at risk" if name == "var" else name.replace("_", " ").capitalize()
        text = formats.amount(value, 6)
        if low < high:
            text += f"  ({formats.amount(low, 6)} to {formats.amount(high, 6)})"
        pairs.append((title, text))
    print_pairs(pairs)


COMMANDS = [capital]
