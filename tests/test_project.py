"""Rules that keep the project in shape."""

import ast
import re
import sys
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = "oprisk_lib"
NUMERICAL = [
    *("errors", "formats", "representation", "findings", "schema", "files", "workers"),
    *("distributions", "reading", "data", "fitting", "aggregation", "capital"),
    "model",
]
LAYERS = [*NUMERICAL, "report", "replication", "runs", "chapters", "cli", "__init__", "__main__"]
# Their methods give the chapters' results, and import each when it is asked for.
GATEWAYS = ("oprisk_lib.model.lda", "oprisk_lib.model.fitted")
# None of these draws, runs a notebook or reads a command line.
NUMERICAL_LIBRARIES = {
    *("numpy", "scipy", "numba", "pandas", "pydantic", "distributed"),
    *("pyarrow", "python_calamine", "xlrd", "yaml", "iso_4217", "babel", "bs4"),
    *(sys.stdlib_module_names - {"argparse", "getopt", "optparse", "tkinter", "turtle"}),
}


def import_graph(root):
    """What each module imports to run: anywhere in it, relatively, or by a name given as text."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in sorted((root / PACKAGE).rglob("*.py"))
    }

    def nodes(tree, module):
        for node in ast.iter_child_nodes(tree):
            is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
            is_gateway = module in GATEWAYS and isinstance(tree, ast.FunctionDef)
            is_result = isinstance(node, ast.ImportFrom) and f"{PACKAGE}.chapters" in str(
                node.module
            )
            if not is_for_types and not (is_gateway and is_result):
                yield node
                yield from nodes(node, module)

    def imported(node, package):
        match node:
            case ast.Import(names):
                return [alias.name for alias in names]
            case ast.ImportFrom(module, names, level):
                source = resolve_name("." * level + (module or ""), package)
                inside = (f"{source}.{alias.name}" for alias in names)
                return [name if name in paths else source for name in inside]
            case ast.Call(function, [ast.Constant(str(name)), *_]):
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    return [resolve_name(name, package)]
        return []

    return {
        module: {
            name
            for node in nodes(ast.parse(path.read_text("utf-8")), module)
            for name in imported(node, ".".join(path.parent.relative_to(root).parts))
        }
        for module, path in paths.items()
    }


def layer(module):
    return [*module.split("."), "__init__"][1]


def faults(graph):
    if unplaced := sorted({layer(module) for module in graph} - set(LAYERS)):
        return [f"{name} has no place among the layers" for name in unplaced]
    found = []
    for module, names in graph.items():
        for name in sorted(names):
            library = name.partition(".")[0]
            if library == PACKAGE:
                allowed = layer(name) in LAYERS[: LAYERS.index(layer(module)) + 1]
            else:
                allowed = layer(module) not in NUMERICAL or library in NUMERICAL_LIBRARIES
            found += [] if allowed else [f"{module} imports {name}"]
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        found.append(f"a cycle joins {', '.join(sorted(set(error.args[1])))}")
    return found


def test_imports_run_one_way():
    graph = import_graph(ROOT)
    assert {layer(module) for module in graph} == set(LAYERS)
    assert faults(graph) == []


def test_architecture_lists_the_layers_in_their_order():
    layout = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Layout")[1]
    assert re.findall(r"^\| `([a-z]+)` \|", layout.split("## ")[0], re.M) == LAYERS[:-2]


@pytest.mark.parametrize(
    ("file", "code", "fault"),
    [
        ("fitting/a.py", "import oprisk_lib.runs.b", "imports oprisk_lib.runs.b"),
        ("fitting/a.py", "from oprisk_lib.runs import b", "imports oprisk_lib.runs.b"),
        ("fitting/a.py", "def f():\n    from ..runs.b import g", "imports oprisk_lib.runs.b"),
        ("fitting/__init__.py", "from .. import runs", "imports oprisk_lib.runs"),
        ("fitting/a.py", "import_module('oprisk_lib.runs')", "imports oprisk_lib.runs"),
        ("fitting/a.py", "from oprisk_lib import fit_severity", "imports oprisk_lib"),
        ("errors.py", "from oprisk_lib.runs.b import g", "imports oprisk_lib.runs.b"),
        ("fitting/a.py", "def f():\n    import matplotlib.pyplot", "imports matplotlib.pyplot"),
        ("representation.py", "from IPython import display", "imports IPython"),
        ("runs/a.py", "def f():\n    from . import b", "oprisk_lib.runs.a, oprisk_lib.runs.b"),
        ("helpers.py", "", "helpers has no place among the layers"),
    ],
)
def test_import_that_runs_the_wrong_way_is_caught(tmp_path, file, code, fault):
    def write(name, text):
        (tmp_path / PACKAGE / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / PACKAGE / name).write_text(text)

    for name in ("__init__.py", "runs/__init__.py", "runs/a.py"):
        write(name, "")
    write("runs/b.py", "import papermill\nfrom oprisk_lib.runs import a")
    assert faults(import_graph(tmp_path)) == []
    write(file, code)
    (found,) = faults(import_graph(tmp_path))
    assert found.endswith(fault)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_has_parameters_and_no_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert path.stem == "tutorial" or cells[0].metadata.tags == ["parameters"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
