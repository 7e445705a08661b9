"""A study's inputs before any notebook starts: refusing bad ones, and copying them to the run."""

import shutil
from pathlib import Path

from oprisk_lib.data import LossHistory, load_losses
from oprisk_lib.data.window import stop_the_clock
from oprisk_lib.errors import InputError, concerning
from oprisk_lib.files import write_yaml
from oprisk_lib.model.lda import LDA, read_external
from oprisk_lib.model.migration import tell
from oprisk_lib.model.study import Study, is_study
from oprisk_lib.report.commentary import read_words, require_known
from oprisk_lib.runs.chapters import code_of, read_notebook
from oprisk_lib.runs.folder import INPUTS, PREVIOUS, STUDY
from oprisk_lib.runs.snapshot import Snapshot
from oprisk_lib.runs.stored import copy_previous, open_previous
from oprisk_lib.workers import connect


def check_inputs(study: Study) -> Study:
    """Read all that the study names, and raise `InputError` for whatever a run could not use.

    Returns the study with today's date written in, wherever a later day would read it otherwise.
    """
    lda = check_choices(study, load_losses(study.data))
    if study.simulation.scheduler:
        connect(study.simulation.scheduler).close()
    dated = {"data": stop_the_clock(study.data, lda.history.findings)}
    if study.external and lda.external_history:
        dated["external"] = stop_the_clock(study.external, lda.external_history.findings)
    return study.model_copy(update=dated)


def check_choices(study: Study, history: LossHistory) -> LDA:
    """Read the study's other files, match every name in it to the losses, and return the LDA."""
    lda = LDA.of(study, history, read_external(study, history))
    lda.check_all()
    check_previous(study)
    return lda


def check_previous(study: Study) -> None:
    """Refuse a `previous_run` that could not be compared, and print its migration's notices."""
    if study.previous_run:
        with concerning("previous_run"):
            previous = open_previous(study.previous_run)
            Snapshot.of_stored(previous)
        tell([f"previous_run: {notice}" for notice in previous.notices])


def check_commentary(study: Study, notebooks: list[Path]) -> None:
    """Refuse commentary that answers no known finding, or that the notebooks would not print."""
    words = read_words(study.report.commentary)
    if not (words or words.responses):
        return
    code = "\n".join(code_of(read_notebook(path)) for path in notebooks)
    require_known(words, code)
    drops_topics = any(words.topics.values()) and "Commentary(" not in code
    drops_responses = any(words.responses.values()) and "show_responses(" not in code
    if drops_topics or drops_responses:
        raise InputError(
            "These notebooks have no place for report.commentary, and would leave it out. To "
            "restore the standard chapters, run `oprisk init STUDY --upgrade`."
        )


def copy_inputs(study: Study, source: Path | None, folder: Path) -> None:
    """Copy each input to the run `folder`, and write the study in full, with paths to the copies.

    The file `source` is copied too if it is a study. Of a previous run, only what a comparison
    reads is copied.
    """
    copies: dict[Path, Path] = {}

    def copy(path: Path) -> Path:
        if path not in copies:
            is_run = path == study.previous_run
            name = PREVIOUS if is_run else path.name
            taken = sum(other.name.casefold() == name.casefold() for other in copies.values())
            copies[path] = Path(INPUTS, str(taken + 1) if taken else "", name)
            (folder / copies[path]).parent.mkdir(parents=True, exist_ok=True)
            if is_run:
                copy_previous(path, folder / copies[path])
            else:
                shutil.copyfile(path, folder / copies[path])
        return copies[path]

    if source and is_study(source):
        copy(source)
    write_yaml(folder / STUDY, study.with_paths(copy).spec())
