"""The notebooks and the manual's examples run."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from helpers import write_dm3

import eels_inpaint as ei
from eels_inpaint._cli import main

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


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = NotebookClient(
        nbformat.read(path, 4), timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    assert not re.search(
        "ReconstructionWarning|SamplingWarning|Traceback|(?<!held-out )error:|not found", printed
    )
    if folder := os.environ.get("SCREENSHOTS"):
        nbformat.write(notebook, Path(folder, path.name))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.stem)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, shared):
    monkeypatch.chdir(tmp_path)
    sample, scan = ei.data.sample((40, 40), 200, snr=30, calculated=True), ei.scans.uniform((40, 40), 0.3)
    measured = sample.noisy * scan.mask[..., None]
    for name in ("map", "maps/first"):
        measured.save(f"{name}.hspy")
        scan.save(f"{name}_path.csv")
    scan.save("path.csv")
    scan.save("mask.png")
    write_dm3(tmp_path / "haadf.dm3", sample.haadf.data)
    sample.noisy.save("full.hspy")
    if page.stem == "first-steps":
        # The page finds its file there, and so downloads nothing.
        monkeypatch.setenv("EELS_INPAINT_DATA", str((shared / "strip.dm3").parent))
    names = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), names)
        else:
            result = CliRunner().invoke(main, example)
            assert result.exit_code == 0, result.output
