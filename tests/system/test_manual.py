"""The notebooks and the manual's examples run."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from helpers import write_dm3

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint.data._real import FOLDER_VARIABLE, _find_file_name

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Python blocks, and the `eels-inpaint` lines of shell blocks, in order."""
    for language, text in re.findall(
        r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    ):
        if language == "python":
            yield text
        else:
            yield from (
                shlex.split(line, comments=True)[1:]
                for line in text.splitlines()
                if line.startswith("eels-inpaint ")
            )


def copy_real_files(code, shared, folder):
    """Copy each file that the code asks `ei.data.real` for, so that nothing is downloaded or overwritten.

    The test is skipped if one of them is not on this machine.
    """
    folder.mkdir()
    for name in set(re.findall(r"""\breal\(\s*["']([\w.]+)["']""", code)):
        file_name = _find_file_name(name)
        shutil.copyfile(shared / file_name, folder / file_name)
    return str(folder)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all notebooks, since each new one would spend seconds on the same imports."""
    import nbformat
    from nbclient import NotebookClient

    environment = os.environ | {
        "TMPDIR": str(tmp_path_factory.mktemp("kernel")),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    del environment["MPLBACKEND"]  # so that figures are shown, as they are to a reader
    client = NotebookClient(nbformat.v4.new_notebook(), timeout=900)
    with client.setup_kernel(env=environment):
        yield client


# No notebook may lean on the names, the folder or the settings that the one before it left.
START_AFRESH = """
import logging, os
os.chdir({folder!r})
os.environ[{variable!r}] = {data!r}
logging.getLogger("hyperspy").setLevel("WARNING")
%reset -f
__spec__ = None  # the reset removes it, and multiprocessing reads it
"""


def printed_by(notebook):
    return "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))


def warnings_in(printed):
    """The first words of each of our warnings. Later ones may be numbers that differ between machines."""
    return set(re.findall(r"(?:Reconstruction|Sampling|Convergence)Warning: \D{0,30}", printed))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_with_only_the_warnings_that_it_shows(kernel, path, tmp_path, shared):
    import nbformat

    kernel.nb = notebook = nbformat.read(path, 4)
    shown = warnings_in(printed_by(notebook))
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    data = copy_real_files(code, shared, tmp_path / "real")
    start = START_AFRESH.format(folder=str(tmp_path), variable=FOLDER_VARIABLE, data=data)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(start))
    for number, cell in enumerate(notebook.cells):
        kernel.execute_cell(cell, number)
    printed = printed_by(notebook)
    assert warnings_in(printed) <= shown
    assert not re.search("Traceback|(?<!held-out )error:|not found", printed)
    if folder := os.environ.get("SCREENSHOTS"):
        nbformat.write(notebook, Path(folder, path.name))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.stem)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, shared):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(example for example in examples(page) if isinstance(example, str))
    monkeypatch.setenv(FOLDER_VARIABLE, copy_real_files(code, shared, tmp_path / "real"))
    sample, scan = ei.data.sample((40, 40), 200, snr=30, calculated=True), ei.scans.uniform((40, 40), 0.3)
    measured = sample.noisy * scan.mask[..., None]
    for name in ("map", "maps/first"):
        measured.save(f"{name}.hspy")
        scan.save(f"{name}_path.csv")
    scan.save("path.csv")
    scan.save("mask.png")
    write_dm3(tmp_path / "haadf.dm3", sample.haadf.data)
    sample.noisy.save("full.hspy")
    names = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), names)
        else:
            result = CliRunner().invoke(main, example)
            assert result.exit_code == 0, result.output
            if example[0] == "demo":
                assert "NMSE" in result.stdout
                assert sorted(os.listdir("demo")) == ["demo.png", "demo_reconstructed.hspy"]
