"""Where a notebook works when it is run by hand: in a draft, never in a finished run."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from oprisk_lib.errors import InputError
from oprisk_lib.files import read_yaml, strict_json
from oprisk_lib.formats import listing
from oprisk_lib.model.migration import migrate_overrides
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.runs import chapters
from oprisk_lib.runs.digest import hash_content, hash_file, hash_folder, hash_library
from oprisk_lib.runs.folder import (
    BASES,
    HANDOVER,
    INPUTS,
    LEDGER,
    MANIFEST,
    NOTEBOOKS,
    STUDY,
    check_unsealed,
    is_run,
    is_sealed,
    reports_folder,
)
from oprisk_lib.runs.handover import (
    FITS,
    HISTORIES,
    OVERRIDES,
    Handover,
    fingerprint,
    is_overrides,
    overrides_of,
    read_bases,
    write_basis,
)
from oprisk_lib.schema import Section, validate

# Beside the notebooks: where `oprisk init` puts it, then where the checkout has the example.
_USUAL_STUDIES = (STUDY, f"data/{STUDY}")

LATEST = ".latest-run.json"


class Latest(Section):
    """`source` and `settings` are as given to `oprisk run`, in the folder `started_in`."""

    run: Path
    source: Path
    started_in: Path
    settings: list[str]


@dataclass(frozen=True)
class Workplace:
    """The `notice` tells a person what was chosen for them.

    `notebooks` is the study's folder of chapters, and `sealed` the finished run that `folder` is a
    copy of. A folder that `is_named` was given as the parameter `run_folder`. Unless it
    `may_be_new`, it is taken to be a run's.
    """

    study: Study
    folder: Path
    notebooks: Path
    notice: str = ""
    sealed: Path | None = None
    is_named: bool = False
    may_be_new: bool = True


def find_workplace(study_file: str, run_folder: str) -> Workplace:
    """From a notebook's two parameters, either of which may be empty."""
    notebooks = _notebooks_folder(Path.cwd())
    source, run = _study_and_run(study_file, run_folder, notebooks.parent)
    if run and not is_sealed(run):
        check_unsealed(run, "run_folder")
    latest = _latest_of(source, notebooks)
    if source and not latest and (latest := _latest_of(source, source.parent / NOTEBOOKS)):
        notebooks = source.parent / NOTEBOOKS
    if latest and not (source and run):
        source, settings, base = latest.source, latest.settings, latest.started_in
    else:
        source, settings, base = source or _usual_study(notebooks.parent, run), [], Path()
    study, notices = read_study(source, settings, base)
    given = " ".join([_shown(source), *(f"--set {setting}" for setting in settings)])
    told = "\n".join([f"Study: {given}", *notices])

    if run and not is_sealed(run):
        notice = "" if is_run(run) else f"{told}\nWorking in {_shown(run)}."
        may_be_new = bool(study_file) or not latest
        return Workplace(study, run, notebooks, notice, is_named=True, may_be_new=may_be_new)
    if not run and latest and is_sealed(latest.run):
        run = latest.run
    drafts = reports_folder(notebooks.parent) / "drafts"
    if not run:
        draft = drafts / f"{source.stem}-{hash_content(str(source.resolve()))[:8]}"
        state = f"The latest run, {_shown(latest.run)}, is gone" if latest else "It has no run yet"
        return Workplace(study, draft, notebooks, f"{told}\n{state}. Working in {_shown(draft)}.")
    draft = drafts / f"{run.resolve().name}-{hash_file(run / MANIFEST)[:8]}"
    notice = f"{told}\nWorking in {_shown(draft)}, a copy of the results of {_shown(run)}."
    manifest = read_yaml(run / MANIFEST, "manifest")
    if redone := _copy_results(run, manifest.get("files", {}), draft):
        notice += f"\nChanged there since: {listing(redone, 12)}. Delete the copy to start afresh."
    if manifest.get("code", {}).get("library") != hash_library():
        notice += "\nThe library has changed since that run, so a new run's results may differ."
    return Workplace(_on_the_day_of(run, study), draft, notebooks, notice, run)


def withdrawn_items(place: Workplace, notebooks: Path) -> dict[str, str]:
    """What the draft holds from code that has since been taken out of the folder `notebooks`.

    Each item comes with the notebook that saved it. Only the folder that made the run can tell.
    """
    names = set(map(chapters.chapter_name, notebooks.glob(chapters.CHAPTER_FILES)))
    latest = read_latest(notebooks)
    is_its_run = not place.sealed or (latest and latest.run == place.sealed.resolve())
    if is_run(place.folder) or not is_its_run or not names >= set(chapters.REQUIRED):
        return {}
    withdrawn = {}
    for item, basis in read_bases(place.folder).items():
        if not basis.get("notebook"):
            continue
        notebook = notebooks / basis["notebook"]
        is_withdrawn = not notebook.is_file()
        if is_overrides(item):
            # A cell that has been run but not yet saved is not in the file either.
            record = json.loads((place.folder / HANDOVER / f"{item}.json").read_bytes())
            is_changed = chapters.hash_notebook(notebook) != record["source"]
            code = "" if is_withdrawn else chapters.code_of(chapters.read_notebook(notebook))
            is_withdrawn = is_changed and ".adopt(" not in code
        if is_withdrawn:
            withdrawn[item] = notebook.name
    return withdrawn


def _notebooks_folder(here: Path) -> Path:
    """`--notebooks` may have given it any name."""
    return here if here.name == NOTEBOOKS or (here / LATEST).is_file() else here / NOTEBOOKS


def _study_and_run(
    study_file: str, run_folder: str, project: Path
) -> tuple[Path | None, Path | None]:
    """As given, or as either of them or the working folder implies."""
    # An executed notebook still has the parameters of its run, which hold only in that folder.
    if (study_file, run_folder) == (STUDY, ".") and not Path(STUDY).exists():
        study_file = run_folder = ""
    source = Path(study_file) if study_file else None
    run = Path(run_folder) if run_folder else None
    if not run and is_run(beside := source.parent if source else project):
        run = Path(relative_path(beside, Path()))
    if run and not source and is_run(run):
        source = run / STUDY
    return source, run


def _latest_of(source: Path | None, notebooks: Path) -> Latest | None:
    latest = read_latest(notebooks)
    return latest if latest and (not source or source.resolve() == latest.source) else None


def _usual_study(project: Path, run: Path | None) -> Path:
    for name in _USUAL_STUDIES:
        if (project / name).is_file():
            return project / name
    if run:
        require_folder(run)
    raise InputError(
        f"There is no {STUDY} in {project}, and no run yet of notebooks there. Start in your "
        "study's folder, or give this notebook the parameter study_file or run_folder."
    )


def require_folder(run: Path) -> None:
    if not run.is_dir():
        raise InputError(
            f"There is no folder {run}. Give run_folder the folder of a run. To begin a new one "
            "there, start with the first chapter, and give it study_file too."
        )


def _copy_results(run: Path, sealed: dict[str, str], draft: Path) -> list[str]:
    """Begin the draft, if it is new, and name the results in it that are no longer the run's."""
    if not draft.exists():
        draft.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=draft.parent) as scratch:
            found, copy = hash_folder(run, but=(INPUTS, NOTEBOOKS)), Path(scratch, "draft")
            for name in (name for name in sealed if name.startswith((HANDOVER, BASES))):
                if found.get(name) != sealed[name]:
                    raise InputError(
                        f"The run {run} is not as it was sealed: {name} is changed or missing. "
                        "Get a sound copy, or make a new run."
                    )
                (copy / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(run / name, copy / name)
            _migrate(copy, run)
            if copy.exists() and not draft.exists():  # Another notebook may have been quicker.
                copy.rename(draft)
    found = hash_folder(draft / HANDOVER, but=(OVERRIDES,))
    redone = (name for name in found if found[name] != sealed.get(f"{HANDOVER}/{name}"))
    return list(dict.fromkeys(Path(Path(name).parts[0]).stem for name in redone))


def _migrate(draft: Path, run: Path) -> None:
    """Version 0.1 hashed the study in another form, and kept its chapters' names in the ledger."""
    bases = read_bases(draft)
    if all("notebook" in basis for basis in bases.values()) or not (run / LEDGER).is_file():
        return
    ledger = read_yaml(run / LEDGER, "ledger")["chapters"]
    study = fingerprint(read_study(run / STUDY)[0])

    def writers(file: str) -> dict[str, str]:
        return {name: one["wrote"][file] for name, one in ledger.items() if file in one["wrote"]}

    file = f"{HANDOVER}/{OVERRIDES}.json"
    if (draft / file).is_file():
        split = migrate_overrides(read_yaml(draft / file, "file"), writers(file))
        for notebook, overrides in split.items():
            adopted = [{"override": override, "cell": {}} for override in overrides]
            path = Handover(draft, study, notebook).give(overrides_of(notebook), ())
            path.write_text(json.dumps({"adopted": adopted, "source": ""}), encoding="utf-8")
    for item, basis in bases.items():
        basis["notebook"] = next(iter(writers(f"{BASES}/{item}.json")), None)
        basis["items"].pop(OVERRIDES, None)
        sections = list(basis["study"])
        if item not in (*HISTORIES, FITS):
            basis["overrides"] = Handover(draft, study).hash_overrides(basis["notebook"])
            sections.append("overrides")
        basis["study"] = {name: study[name] for name in sections if name in study}
        write_basis(draft, item, basis)


def _on_the_day_of(run: Path, study: Study) -> Study:
    """With the day that the run wrote into its study, where it found dates yet to come."""
    ran, sections = read_study(run / STUDY)[0], {}
    for name in ("data", "external"):
        ours, theirs = getattr(study, name), getattr(ran, name)
        if ours and theirs and not ours.as_of:
            sections[name] = ours.model_copy(update={"as_of": theirs.as_of})
    return study.model_copy(update=sections)


def _shown(path: Path) -> str:
    return relative_path(path, Path())


def note_latest(notebooks: Path, run: Path, source: Path, settings: Iterable[str]) -> None:
    """Paths are relative to the notebooks, so that a project can be moved whole."""
    paths = {"run": run, "source": source, "started_in": Path()}
    note = {name: relative_path(path, notebooks) for name, path in paths.items()}
    content = strict_json(note | {"settings": list(settings)})
    (notebooks / LATEST).write_text(content, encoding="utf-8")


def read_latest(notebooks: Path) -> Latest | None:
    if not (path := notebooks / LATEST).is_file():
        return None
    note = validate(Latest, read_yaml(path, "note of the latest run"), str(path))
    paths = {name: (notebooks / value).resolve() for name, value in note if isinstance(value, Path)}
    return note.model_copy(update=paths)


def relative_path(path: Path, folder: Path) -> str:
    """Absolute if the two are on different drives."""
    path, folder = path.resolve(), folder.resolve()
    return Path(os.path.relpath(path, folder) if path.drive == folder.drive else path).as_posix()
