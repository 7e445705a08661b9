"""Executing one notebook through papermill, and keeping its copy in the run folder."""

import json
import shutil
from collections.abc import Mapping
from contextlib import chdir, nullcontext, suppress
from pathlib import Path
from typing import Any

import papermill
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from papermill.clientwrap import PapermillNotebookClient
from papermill.engines import Engine, papermill_engines

from oprisk_lib.errors import InputError, RunError
from oprisk_lib.runs.chapters import chapter_name, read_notebook
from oprisk_lib.runs.folder import NOTEBOOKS, STUDY
from oprisk_lib.runs.kernel import Kernel

CHAPTER_PARAMETERS = {"study_file": STUDY, "run_folder": "."}


def execute(
    notebook: Path,
    folder: Path,
    parameters: Mapping[str, str] = CHAPTER_PARAMETERS,
    kernel: Kernel | None = None,
) -> NotebookNode:
    """Execute a notebook in the run `folder`, and return it with its outputs.

    The folder keeps a copy, even if it fails. Without a `kernel` it gets a fresh one. Raises
    `InputError` if a cell refused its input, and `RunError` for any other failure.
    """
    name = chapter_name(notebook)
    copy = _ExecutedCopy(folder.resolve() / NOTEBOOKS / notebook.name)
    try:
        copy.path.parent.mkdir(exist_ok=True)
        shutil.copyfile(notebook, copy.path)
        parameters = parameters if _takes_parameters(notebook) else {}
        with nullcontext(kernel) if kernel else Kernel() as kernel, chdir(folder):
            # papermill notes both paths in the notebook, so they are relative.
            executed = papermill.execute_notebook(
                _without_template(Path(NOTEBOOKS, copy.path.name)),
                _without_template(Path(NOTEBOOKS, copy.temporary.name)),
                parameters,
                engine_name=__name__,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                request_save_on_cell_execute=False,  # `copy` does it, in a fraction of the time.
                km=kernel.manager,
                connection=kernel.connect(),
                copy=copy,
            )
        copy.commit()
    except papermill.PapermillExecutionError as error:
        if error.ename == InputError.__name__:
            refusal = InputError(f"In the {name} chapter: {error.evalue}")
            refusal.add_note(f"It stopped at {copy.position}.")
            raise refusal from None
        raise RunError(
            f"The {name} chapter failed at {copy.position}: {error.ename}: {error.evalue}"
        ) from None
    except DeadKernelError:
        raise RunError(
            f"The {name} chapter's Python process died at {copy.position}, perhaps for want "
            "of memory."
        ) from None
    except OSError as error:
        raise RunError(f"The {name} chapter failed at {copy.position}: {error}") from None
    finally:
        with suppress(OSError):
            copy.commit()
    return executed


def printed_warnings(notebook: NotebookNode) -> list[str]:
    """What the cells of an executed notebook wrote to standard error."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return [output.text.strip() for output in outputs if output.get("name") == "stderr"]


class _ExecutedCopy:
    """A notebook's copy in the run folder, brought up to date as its cells are executed.

    It is written under a `temporary` name first, as a kill or a full disk would cut it short.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.temporary = path.with_name(f"saving-{path.name}")
        self.content = NotebookNode()
        self._cells_begun = 0

    @property
    def position(self) -> str:
        cell = f"In [{self._cells_begun}]" if self._cells_begun else "the start"
        return f"{cell} of {self.path.name}"

    def begin_cell(self, **_: object) -> None:
        self._cells_begun += 1

    def end_cell(self, cell: NotebookNode, execute_reply: dict[str, Any], **_: object) -> None:
        if cell.outputs:
            self.temporary.write_text(json.dumps(self.content), encoding="utf-8")
            self.temporary.replace(self.path)
        # papermill would report success after sys.exit(0), and often after exit().
        reply = execute_reply["content"]
        asks_exit = any(one.get("source") == "ask_exit" for one in reply.get("payload", ()))
        if asks_exit or reply.get("ename") == "SystemExit":
            name = chapter_name(self.path)
            raise RunError(f"The {name} chapter stopped early, at {self.position}.")

    def commit(self) -> None:
        """Let the temporary file replace the copy if it is whole, and drop it if not."""
        if not self.temporary.exists():
            return
        try:
            json.loads(self.temporary.read_bytes())
        except ValueError:
            self.temporary.unlink()
        else:
            self.temporary.replace(self.path)


class _Engine(Engine):
    """Resets the kernel before the first cell, and tells the executed copy of each cell."""

    @classmethod
    def execute_managed_notebook(cls, nb_man: Any, kernel_name: str, **options: Any) -> Any:
        copy = options["copy"]
        copy.content = nb_man.nb
        client = PapermillNotebookClient(
            nb_man,
            km=options["km"],
            on_cell_execute=copy.begin_cell,
            on_cell_executed=copy.end_cell,
        )
        client.kc = options["connection"]
        code = (
            "from oprisk_lib.runs.kernel import begin_chapter\n"
            f"begin_chapter(get_ipython(), {str(copy.path)!r})"
        )
        reply = client.wait_for_reply(client.kc.execute(code, silent=True))["content"]
        if reply["status"] != "ok":
            raise RunError(f"The kernel cannot begin {copy.path.name}: {reply.get('evalue')}")
        return client.execute()


papermill_engines.register(__name__, _Engine)


def _takes_parameters(notebook: Path) -> bool:
    """One that does not finds its run from the working folder, and papermill would complain."""
    cells = read_notebook(notebook)["cells"]
    tags = {tag for cell in cells for tag in cell["metadata"].get("tags", ())}
    return "parameters" in tags or "injected-parameters" in tags


def _without_template(path: Path) -> str:
    """papermill reads braces in a path as a template."""
    return str(path).replace("{", "{{").replace("}", "}}")
