"""The direction of the package's imports, and what it asks of its libraries."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import eels_inpaint as ei
from eels_inpaint._utils.threads import thread_count
from eels_inpaint.signals._operations import require_overridden

PACKAGE = Path(ei.__file__).parent

#: A module may import from its own row and those above it.
LAYERS = [
    {"_utils"},
    {"scans"},
    {"_reconstruction"},
    {"_analysis"},
    {"_io"},
    {"_fitting"},
    {"results"},
    {"signals"},
    {"data", "metrics", "plotting", "unmixing"},
    {"microscope"},
    {"_apps", "__main__"},
]
ROW_OF = {name: row for row, names in enumerate(LAYERS) for name in names}
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def imports(path):
    """The dotted names that a module imports, each with the function that does so, if any."""

    def within(parent, function):
        for node in ast.iter_child_nodes(parent):
            if isinstance(node, ast.Import):
                yield from ((alias.name.split("."), function) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = path.relative_to(PACKAGE).parts[: -node.level] if node.level else ()
                module = [*base, *filter(None, (node.module or "").split("."))]
                yield from (([*module, alias.name], function) for alias in node.names)
            elif not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
                yield from within(node, node.name if isinstance(node, ast.FunctionDef) else function)

    return within(ast.parse(path.read_text(encoding="utf-8")), "")


def test_imports_point_one_way():
    for path in MODULES:
        row = ROW_OF[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for name, function in imports(path):
            assert ROW_OF.get(name[0], 0) <= row or function in ("plot", "plot_model", "gui"), (
                f"{path} imports {name}"
            )
            if row < ROW_OF["_io"]:
                outside = ("hyperspy", "exspy", "matplotlib", "dask", "click")
                is_table = name[0] == "exspy" and path.parent.name == "cross_sections"
                assert name[0] not in outside or is_table or name[:2] == ["dask", "system"], path


def test_what_all_solvers_share_knows_nothing_of_gp():
    assert [name for name, _ in imports(PACKAGE / "_reconstruction/solvers/base.py") if "gp" in name] == []


def test_a_hyperspy_without_the_methods_that_we_override_is_refused():
    with pytest.raises(ImportError, match="has no _slicer"):
        require_overridden(object, ("_slicer",))


def test_the_users_limit_on_threads_holds(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert thread_count() == 1


def test_a_later_thread_can_limit_blas_too():
    script = """
import threading, numpy, threadpoolctl
from eels_inpaint._utils.threads import single_threaded_blas
count = single_threaded_blas()(lambda: print(threadpoolctl.threadpool_info()[0]["num_threads"]))
count()
threading.Thread(target=count).start()
"""
    two = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "2")
    assert subprocess.check_output([sys.executable, "-c", script], env=two, text=True).split() == ["1", "1"]


def test_only_the_fit_reads_its_contents():
    outside = (path for path in MODULES if path.name != "_fit.py")
    assert [path for path in outside if "._state" in path.read_text(encoding="utf-8")] == []
