"""Where a notebook works when it is run by hand: in a draft, never in a finished run."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from oprisk_lib.errors import InputError
from oprisk_lib.files import read_yaml
from oprisk_lib.formats import listing
from oprisk_lib.model.migration import migrate_overrides
from oprisk_lib.model.study import Study, read_study
from oprisk_lib.runs import chapters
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
    write_json,
)
from oprisk_lib.runs.manifest import hash_content, hash_file, hash_folder, hash_library
from oprisk_lib.runs.store import (
    OVERRIDES,
    Store,
    depends_on_overrides,
    fingerprint,
    is_overrides,
    overrides_of,
)
from oprisk_lib.schema import Section, validate

# Beside the notebooks: where `oprisk init` puts it, then where the checkout has the example.
_USUAL_STUDIES = (STUDY, f"data/{STUDY}")
_LATEST = ".latest-run.json"


class Latest(Section):
    """The latest run of some notebooks, and what `oprisk run` was given in `started_in`."""

    run: Path
    source: Path
    started_in: Path
    settings: list[str]


@dataclass(frozen=True)
class Workplace:
    """The study that a notebook works on, and the folder in which it reads and saves results."""

    study: Study
    folder: Path
    notebooks: Path  # The study's folder of chapters.
    notice: str = ""  # It tells the user what was chosen for them.
    sealed: Path | None = None  # The finished run of which `folder` is a copy.
    is_named: bool = False  # Whether `folder` was given as the parameter `run_folder`.
    may_be_new: bool = True  # Whether the first chapter may create it.


def find_workplace(study_file: str, run_folder: str) -> Workplace:
    """Where to work, from a notebook's two parameters. Either may be empty."""
    here = Path.cwd()
    # `--notebooks` may have given their folder any name.
    notebooks = here if here.name == NOTEBOOKS or (here / _LATEST).is_file() else here / NOTEBOOKS
    source, run = _study_and_run(study_file, run_folder, notebooks.parent)
    is_unfinished = run and not is_sealed(run)
    if run and is_unfinished:
        check_unsealed(run, "run_folder")

    latest = _latest_of(source, notebooks)
    if source and not latest:
        latest = _latest_of(source, source.parent / NOTEBOOKS)
        if latest:
            notebooks = source.parent / NOTEBOOKS
    if latest and not (source and run):
        source = latest.source
        settings = latest.settings
        study, notices = read_study(source, settings, latest.started_in)
    else:
        source = source or _usual_study(notebooks.parent, run)
        settings = []
        study, notices = read_study(source)
    arguments = " ".join([relative_path(source), *(f"--set {setting}" for setting in settings)])
    notice = "\n".join([f"Study: {arguments}", *notices])

    if run and is_unfinished:
        return Workplace(
            study,
            run,
            notebooks,
            notice="" if is_run(run) else f"{notice}\nWorking in {relative_path(run)}.",
            is_named=True,
            may_be_new=bool(study_file) or not latest,
        )
    if not run and latest and is_sealed(latest.run):
        run = latest.run
    drafts = reports_folder(notebooks.parent) / "drafts"
    if run:
        draft = drafts / f"{run.resolve().name}-{hash_file(run / MANIFEST)[:8]}"
        notice += "\n" + _open_copy(run, draft)
        return Workplace(_on_the_day_of(run, study), draft, notebooks, notice, sealed=run)
    draft = drafts / f"{source.stem}-{hash_content(str(source.resolve()))[:8]}"
    why = f"The latest run, {relative_path(latest.run)}, is gone" if latest else "It has no run yet"
    notice += f"\n{why}. Working in {relative_path(draft)}."
    return Workplace(study, draft, notebooks, notice)


def withdrawn_items(place: Workplace, notebooks: Path) -> dict[str, str]:
    """What a draft holds from code that has since been taken out of the folder `notebooks`.

    Returns each item with the notebook that saved it. Only the folder that made the run can tell.
    """
    names = set(map(chapters.chapter_name, notebooks.glob(chapters.CHAPTER_FILES)))
    latest = read_latest(notebooks)
    made_the_run = not place.sealed or (latest and latest.run == place.sealed.resolve())
    if is_run(place.folder) or not made_the_run or not names >= set(chapters.REQUIRED):
        return {}
    store = Store(place.folder, {})
    withdrawn = {}
    for item, basis in store.bases().items():
        if not basis.notebook:
            continue
        path = notebooks / basis.notebook
        if is_overrides(item):
            is_withdrawn = _has_stopped_adopting(path, store.peek(item)["source"])
        else:
            is_withdrawn = not path.is_file()
        if is_withdrawn:
            withdrawn[item] = path.name
    return withdrawn


def _has_stopped_adopting(path: Path, hash_when_adopted: str | None) -> bool:
    """A cell that was run but not yet saved is not in the file either, so it must have changed."""
    if not path.is_file():
        return hash_when_adopted is not None
    notebook = chapters.read_notebook(path)
    has_changed = chapters.hash_notebook(notebook) != hash_when_adopted
    return has_changed and ".adopt(" not in chapters.code_of(notebook)


def require_folder(run: Path) -> None:
    """Raise `InputError` unless the folder that was given as `run_folder` exists."""
    if not run.is_dir():
        raise InputError(
            f"There is no folder {run}. Give run_folder the folder of a run. To begin a new one "
            "there, start with the first chapter, and give it study_file too."
        )


def _study_and_run(
    study_file: str, run_folder: str, project: Path
) -> tuple[Path | None, Path | None]:
    """As given, or as either of them or the working folder implies."""
    # An executed notebook still has the parameters of its run, which hold only in that folder.
    if (study_file, run_folder) == (STUDY, ".") and not Path(STUDY).exists():
        study_file = run_folder = ""
    source = Path(study_file) if study_file else None
    run = Path(run_folder) if run_folder else None
    home = source.parent if source else project
    if not run and is_run(home):
        run = Path(relative_path(home))
    if run and not source and is_run(run):
        source = run / STUDY
    return source, run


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


# The copy of a finished run.


def _open_copy(run: Path, draft: Path) -> str:
    """Copy the run's results to the draft, if it is new, and say how the two now differ."""
    manifest = read_yaml(run / MANIFEST, "manifest")
    sealed = manifest.get("files", {})
    if not draft.exists():
        _copy_results(run, sealed, draft)
    notice = f"Working in {relative_path(draft)}, a copy of the results of {relative_path(run)}."
    found = hash_folder(draft / HANDOVER, but=(OVERRIDES,))
    changed_files = (name for name in found if found[name] != sealed.get(f"{HANDOVER}/{name}"))
    changed = list(dict.fromkeys(Path(Path(name).parts[0]).stem for name in changed_files))
    if changed:
        notice += f"\nChanged there since: {listing(changed, 12)}. Delete the copy to start afresh."
    if manifest.get("code", {}).get("library") != hash_library():
        notice += "\nThe library has changed since that run, so a new run's results may differ."
    return notice


def _copy_results(run: Path, sealed: dict[str, str], draft: Path) -> None:
    found = hash_folder(run, but=(INPUTS, NOTEBOOKS))
    draft.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=draft.parent) as scratch:
        copy = Path(scratch, "draft")
        for name in sealed:
            if not name.startswith((HANDOVER, BASES)):
                continue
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


def _migrate(draft: Path, run: Path) -> None:
    """Version 0.1 hashed the study in another form, and kept its chapters' names in the ledger."""
    bases = Store(draft, {}).bases()
    is_current = all("notebook" in basis.model_fields_set for basis in bases.values())
    if is_current or not (run / LEDGER).is_file():
        return
    ledger = read_yaml(run / LEDGER, "ledger")["chapters"]
    study = fingerprint(read_study(run / STUDY)[0])
    store = Store(draft, study)

    def writers(file: str) -> dict[str, str]:
        return {name: one["wrote"][file] for name, one in ledger.items() if file in one["wrote"]}

    if store.path(OVERRIDES).is_file():  # One list held the overrides of all chapters.
        split = migrate_overrides(store.peek(OVERRIDES), writers(f"{HANDOVER}/{OVERRIDES}.json"))
        for notebook, overrides in split.items():
            adopted = [{"override": override, "cell": {}} for override in overrides]
            text = json.dumps({"adopted": adopted, "source": ""})
            Store(draft, study, notebook).write(overrides_of(notebook), text, ())
    for item, basis in bases.items():
        sections = [name for name in basis.study if name in study]
        if depends_on_overrides(item):
            sections.append("overrides")
        items = {name: known for name, known in basis.items.items() if name != OVERRIDES}
        first_writer = next(iter(writers(f"{BASES}/{item}.json")), None)
        store.record_basis(item, first_writer, sections, items)


def _on_the_day_of(run: Path, study: Study) -> Study:
    """With the day that the run wrote into its study, where it found dates yet to come."""
    as_run = read_study(run / STUDY)[0]
    sections = {}
    for name in ("data", "external"):
        now, then = getattr(study, name), getattr(as_run, name)
        if now and then and not now.as_of:
            sections[name] = now.model_copy(update={"as_of": then.as_of})
    return study.model_copy(update=sections)


# The note of the latest run.


def note_latest(notebooks: Path, run: Path, source: Path, settings: Iterable[str]) -> None:
    """Tell the folder `notebooks` of the `run` just made from `source` and `--set` values.

    The note's paths are relative to the notebooks, so that a project can be moved whole.
    """
    paths = {"run": run, "source": source, "started_in": Path()}
    note = {name: relative_path(path, notebooks) for name, path in paths.items()}
    write_json(notebooks / _LATEST, note | {"settings": list(settings)})


def read_latest(notebooks: Path) -> Latest | None:
    """What `note_latest` last wrote there, with absolute paths. None if there is no note."""
    path = notebooks / _LATEST
    if not path.is_file():
        return None
    note = validate(Latest, read_yaml(path, "note of the latest run"), str(path))
    paths = {name: (notebooks / value).resolve() for name, value in note if isinstance(value, Path)}
    return note.model_copy(update=paths)


def _latest_of(source: Path | None, notebooks: Path) -> Latest | None:
    latest = read_latest(notebooks)
    return latest if latest and (not source or source.resolve() == latest.source) else None


def relative_path(path: Path, folder: Path = Path()) -> str:
    """`path` as seen from `folder`, with forward slashes. It is absolute if on another drive."""
    path, folder = path.resolve(), folder.resolve()
    return Path(os.path.relpath(path, folder) if path.drive == folder.drive else path).as_posix()
