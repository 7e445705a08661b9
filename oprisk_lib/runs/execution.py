"""Running one notebook through papermill."""

import json
import shutil
from collections.abc import Callable
from contextlib import ExitStack, chdir, suppress
from pathlib import Path
from typing import Any

import papermill
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from papermill.engines import NBClientEngine, papermill_engines

from oprisk_lib.errors import InputError, RunError
from oprisk_lib.runs.caller import SESSION
from oprisk_lib.runs.chapters import chapter_name, read_notebook
from oprisk_lib.runs.folder import NOTEBOOKS, SAVING, STUDY
from oprisk_lib.runs.kernels import Kernels

CHAPTER_PARAMETERS = {"study_file": STUDY, "run_folder": "."}


def execute(
    notebook: Path,
    folder: Path,
    parameters: dict[str, str] = CHAPTER_PARAMETERS,
    kernels: Kernels | None = None,
    after_cell: Callable[[], object] = tuple,
) -> NotebookNode:
    """Run a chapter on the run in `folder`, which keeps the notebook even if it fails."""
    name, record = chapter_name(notebook), _Record(notebook, folder, after_cell)
    kernels = kernels or Kernels(folder, 1)
    with chdir(folder), ExitStack() as cleanup:
        try:
            record.kept.parent.mkdir(exist_ok=True)
            shutil.copyfile(record.source, record.kept)
            # papermill notes both paths in the notebook, so they are relative.
            executed = papermill.execute_notebook(
                _literal(Path(NOTEBOOKS, notebook.name)),
                _literal(Path(NOTEBOOKS, record.saving.name)),
                parameters if _takes_parameters(record.source) else None,
                engine_name=__name__,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                km=cleanup.enter_context(kernels.take()),
                record=record,
            )
            record.keep()
        except papermill.PapermillExecutionError as error:
            if error.ename == InputError.__name__:
                refusal = InputError(f"In the {name} chapter: {error.evalue}")
                refusal.add_note(f"It stopped at {record.place}.")
                raise refusal from None
            raise RunError(
                f"The {name} chapter failed at {record.place}: {error.ename}: {error.evalue}"
            ) from None
        except DeadKernelError:
            raise RunError(
                f"The {name} chapter's Python process died at {record.place}, perhaps for want "
                "of memory."
            ) from None
        except OSError as error:
            raise RunError(f"The {name} chapter failed at {record.place}: {error}") from None
        finally:
            with suppress(OSError):
                record.keep()
    return executed


class _Engine(NBClientEngine):
    """Leaves the saving to a `record`. papermill would check and write it at each cell."""

    @classmethod
    def execute_managed_notebook(cls, nb_man: Any, kernel_name: str, **options: Any) -> Any:
        def save_if_ended(**_: object) -> None:
            if nb_man.end_time:
                record.save()

        def name_the_notebook(**_: object) -> None:
            """As JupyterLab does. The kernel was started before its chapter was known."""
            options["km"].last_client.execute(f"{SESSION} = {str(record.kept)!r}", silent=True)

        record = options.pop("record")
        record.content, nb_man.save = nb_man.nb, save_if_ended
        hooks = {
            "on_notebook_start": name_the_notebook,
            "on_cell_execute": record.begin_cell,
            "on_cell_executed": record.end_cell,
        }
        return super().execute_managed_notebook(nb_man, kernel_name, **options, **hooks)


papermill_engines.register(__name__, _Engine)


class _Record:
    """How far a notebook has come, and the last whole copy of it.

    It is saved under another name first, as a kill or a full disk would cut it short.
    """

    def __init__(self, notebook: Path, folder: Path, after_cell: Callable[[], object]) -> None:
        self.source, self._cells_begun, self._after_cell = notebook.resolve(), 0, after_cell
        self.kept = folder.resolve() / NOTEBOOKS / notebook.name
        self.saving = self.kept.with_name(SAVING + notebook.name)
        self.content = NotebookNode()

    @property
    def place(self) -> str:
        cell = f"In [{self._cells_begun}]" if self._cells_begun else "the start"
        return f"{cell} of {self.kept.name}"

    def begin_cell(self, **_: object) -> None:
        self._cells_begun += 1

    def end_cell(self, cell: NotebookNode, execute_reply: dict[str, Any], **_: object) -> None:
        """papermill would report success after sys.exit(0), and often after exit()."""
        reply = execute_reply["content"]
        asks_exit = any(one.get("source") == "ask_exit" for one in reply.get("payload", ()))
        if asks_exit or reply.get("ename") == "SystemExit":
            raise RunError(f"The {chapter_name(self.kept)} chapter stopped early, at {self.place}.")
        if cell.outputs:
            self.save()
            self.saving.replace(self.kept)
        if reply["status"] == "ok":
            self._after_cell()

    def save(self) -> None:
        self.saving.write_text(json.dumps(self.content), encoding="utf-8")

    def keep(self) -> None:
        if self.saving.exists():
            try:
                json.loads(self.saving.read_bytes())
            except ValueError:
                self.saving.unlink()
            else:
                self.saving.replace(self.kept)


def printed_warnings(notebook: NotebookNode) -> list[str]:
    """What the cells wrote to standard error."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return [output.text.strip() for output in outputs if output.get("name") == "stderr"]


def _takes_parameters(notebook: Path) -> bool:
    """One that does not finds its run from the working folder, and papermill would complain."""
    tags = (cell["metadata"].get("tags", ()) for cell in read_notebook(notebook)["cells"])
    return any({"parameters", "injected-parameters"} & set(own) for own in tags)


def _literal(path: Path) -> str:
    """papermill reads braces in a path as a template."""
    return str(path).replace("{", "{{").replace("}", "}}")
