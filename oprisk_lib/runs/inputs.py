"""A study's inputs before any notebook starts: refusing bad ones, and copying them to the run."""

import shutil
from pathlib import Path

from oprisk_lib.data import LossHistory, load_losses
from oprisk_lib.errors import InputError
from oprisk_lib.files import write_yaml
from oprisk_lib.model.lda import LDA, read_external
from oprisk_lib.model.study import Study, is_study
from oprisk_lib.report.commentary import read_words, require_known
from oprisk_lib.runs.chapters import cell_contents, read_notebook
from oprisk_lib.runs.folder import INPUTS, PREVIOUS, STUDY
from oprisk_lib.runs.previous import check_previous, copy_previous
from oprisk_lib.workers import connect


def check_inputs(study: Study) -> LossHistory:
    history = load_losses(study.data)
    check_choices(study, history)
    if study.simulation.scheduler:
        connect(study.simulation.scheduler).close()
    return history


def check_choices(study: Study, history: LossHistory) -> LDA:
    """Read the study's other files, and match every name in it to the losses."""
    plan = LDA.of(study, history, read_external(study, history))
    plan.check_all()
    check_previous(study)
    return plan


def check_commentary(study: Study, notebooks: list[Path]) -> None:
    """The bank's words must answer findings that exist, and have chapters that print them."""
    words = read_words(study.report.commentary)
    if not (words or words.responses):
        return
    cells = (cell for path in notebooks for cell in cell_contents(read_notebook(path)))
    code = "\n".join(source for kind, source, _ in cells if kind == "code")
    require_known(words, code)
    needed = {
        "Commentary(": any(words.topics.values()),
        "show_responses(": any(words.responses.values()),
    }
    if any(is_needed and call not in code for call, is_needed in needed.items()):
        raise InputError(
            "These notebooks have no place for report.commentary, and would leave it out. To "
            "restore the standard chapters, run `oprisk init STUDY --upgrade`."
        )


def copy_inputs(study: Study, source: Path | None, folder: Path) -> None:
    """Copy each input as given, and write the study in full, with paths to the copies.

    Of a previous run, only what a comparison reads is copied.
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
