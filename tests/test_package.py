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

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "eels_inpaint"

#: A module may import from its own row and those above it.
LAYERS = [
    {"_types", "_warnings", "_threads", "_limits", "_atomic"},
    {"_subspace", "_solvers", "scans"},
    {"_engine", "_doubts", "_adaptive", "unmixing"},
    {"signals"},
    {"data", "metrics", "plotting", "_planning"},
    {"_gui", "_cli", "__main__"},
]
NUMERICS = set().union(*LAYERS[:3])


def imports(path):
    """The parts of the package, and the libraries, that a module imports when it loads."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.relative_to(PACKAGE).parts[: -node.level] if node.level else ()
            yield from (
                [*base, *filter(None, (node.module or "").split(".")), alias.name][0] for alias in node.names
            )


def test_imports_point_one_way():
    row_of = {name: row for row, names in enumerate(LAYERS) for name in names}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            assert row_of.get(name, 0) <= row_of[part], f"{path} imports {name}"
            assert part not in NUMERICS or name not in ("hyperspy", "exspy", "matplotlib", "dask", "click"), (
                path
            )


CHECK = """
import hyperspy.api as hs, numpy as np
signal = hs.signals.Signal1D(np.ones((5, 5, 9)))
signal.set_signal_type("PartialEELS")
signal.metadata.set_item("Sampling.mask", np.ones((5, 5), bool))
import eels_inpaint as ei
result = ei.data.sample((20, 20), 50).measure(0.5).reconstruct()
print(type(signal).__name__, type(result).__name__, ei.__file__)
"""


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
