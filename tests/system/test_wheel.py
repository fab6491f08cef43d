"""The package, built and installed in an environment of its own."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import eels_inpaint as ei

ROOT = Path(__file__).parents[2]
PACKAGE = Path(ei.__file__).parent

CHECK = """
import sys, hyperspy.api as hs, numpy as np
signal = hs.signals.Signal1D(np.ones((5, 5, 9)))
signal.set_signal_type("PartialEELS")
signal.metadata.set_item("Sampling.mask", np.ones((5, 5), bool))
import eels_inpaint as ei
result = ei.data.sample((20, 20), 50).measure(0.5).reconstruct(sys.argv[1])
print(type(signal).__name__, type(result).__name__, ei.__file__)
"""


@pytest.mark.slow
# GP compiles its solver in each new installation, so one of them tries it.
@pytest.mark.parametrize(("source", "method"), [("wheel", "GP"), ("git", "3S")])
def test_installed_elsewhere_it_registers_and_runs(tmp_path, source, method):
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
    told = subprocess.check_output([python, "-c", CHECK, method], cwd=tmp_path, env=clean, text=True).split()
    assert told[:2] == ["PartialEELSSpectrum", "EELSSpectrum"]
    assert Path(told[2]).is_relative_to(home)
    assert "reconstruct" in subprocess.check_output(
        [Path(paths["scripts"], "eels-inpaint"), "--help"], text=True
    )
