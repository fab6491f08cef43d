"""The package as it is installed, and the direction of its imports."""

import ast
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import eels_inpaint as ei
from eels_inpaint._support.threads import thread_count
from eels_inpaint.signals._operations import require_overridden

ROOT = Path(__file__).parents[2]
PACKAGE = Path(ei.__file__).parent

#: A module may import from its own row and those above it.
LAYERS = [
    {"_support"},
    {"scans"},
    {"_subspace"},
    {"_solvers"},
    {"_instrument"},
    {"_model"},
    {"_chemistry"},
    {"unmixing"},
    {"_reading"},
    {"_writing"},
    {"_views"},
    {"results"},
    {"_fit"},
    {"_studies"},
    {"signals"},
    {"microscope"},
    {"data", "metrics", "plotting"},
    {"_reports"},
    {"_gui", "_cli", "__main__"},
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
            if row < ROW_OF["_reading"]:
                outside = ("hyperspy", "exspy", "matplotlib", "dask", "click")
                is_table = name[0] == "exspy" and path.parent.name == "cross_sections"
                assert name[0] not in outside or is_table or name[:2] == ["dask", "system"], path
            if row > ROW_OF["signals"] and name[0] == "signals":
                assert not any(part.startswith("_") for part in name), f"{path} imports {name}"


def test_what_all_solvers_share_knows_nothing_of_gp():
    assert [name for name, _ in imports(PACKAGE / "_solvers/base.py") if "gp" in name] == []


CHECK = """
import hyperspy.api as hs, numpy as np
signal = hs.signals.Signal1D(np.ones((5, 5, 9)))
signal.set_signal_type("PartialEELS")
signal.metadata.set_item("Sampling.mask", np.ones((5, 5), bool))
import eels_inpaint as ei
result = ei.data.sample((20, 20), 50).measure(0.5).reconstruct()
print(type(signal).__name__, type(result).__name__, ei.__file__)
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_elsewhere_it_registers_and_runs(tmp_path, source):
    copy, home = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(PACKAGE, copy / "eels_inpaint", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", copy], check=True)
        target = next((copy / "dist").glob("*.whl"))
    else:
        for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
            subprocess.run(["git", *command.split()], cwd=copy, check=True)
        target = f"git+{copy.as_uri()}"

    # The new environment borrows the dependencies of this one, behind its own packages.
    venv.create(home)
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    python = Path(paths["scripts"], "python")
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target], check=True
    )
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    told = subprocess.check_output([python, "-c", CHECK], cwd=tmp_path, env=clean, text=True).split()
    assert told[:2] == ["PartialEELSSpectrum", "EELSSpectrum"]
    assert Path(told[2]).is_relative_to(home)
    assert "reconstruct" in subprocess.check_output(
        [Path(paths["scripts"], "eels-inpaint"), "--help"], text=True
    )


def test_a_hyperspy_without_the_methods_that_we_override_is_refused():
    with pytest.raises(ImportError, match="has no _slicer"):
        require_overridden(object, ("_slicer",))


def test_the_users_limit_on_threads_holds(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert thread_count() == 1


def test_a_later_thread_can_limit_blas_too():
    script = """
import threading, numpy, threadpoolctl
from eels_inpaint._support.threads import single_threaded_blas
count = single_threaded_blas()(lambda: print(threadpoolctl.threadpool_info()[0]["num_threads"]))
count()
threading.Thread(target=count).start()
"""
    two = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "2")
    assert subprocess.check_output([sys.executable, "-c", script], env=two, text=True).split() == ["1", "1"]


def test_only_the_fit_reads_its_contents():
    outside = (path for path in MODULES if path.parent.name != "_fit")
    assert [path for path in outside if "._contents" in path.read_text(encoding="utf-8")] == []
