"""Compare what the present code returns with what a given commit returned.

It runs the fits of reference_fits.py on both. The commit's results are kept in .reference/, which git
ignores, so that only the first comparison with a commit has to make them. The exit status is 1 if any differ.
"""

import argparse
import hashlib
import io
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
FITS = Path(__file__).with_name("reference_fits.py")
KEPT = ROOT / ".reference"
#: Of an array's largest value. Cubes are float32, whose rounding is 1e-7 of a value in each operation.
TOLERANCE = 1e-6


def git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)}: {done.stderr.decode().strip()}")
    return done.stdout


def run_fits(source, cases):
    """The results of the package that lies in the folder `source`."""
    # With one thread, sums are always taken in the same order.
    settings = {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "results.npz")
        if subprocess.run([sys.executable, FITS, output, *cases], env=os.environ | settings).returncode:
            sys.exit(f"The fits could not be run on {source}.")
        with np.load(output) as file:
            results = dict(file)
    # An installed copy that was imported instead would be compared with itself, and always agree.
    imported = Path(str(results.pop("package")))
    if not imported.samefile(source / "eels_inpaint"):
        sys.exit(f"Python imported {imported}, and not the package in {source}.")
    return results


def results_of_commit(commit, cases):
    """They are made again whenever the cases, or the choice among them, have changed."""
    cases_hash = hashlib.sha256(FITS.read_bytes() + " ".join(sorted(cases)).encode()).hexdigest()
    kept = KEPT / f"{commit[:12]}-{cases_hash[:8]}.npz"
    if not kept.exists():
        print(f"Recording the results of {commit[:12]}, once.", flush=True)
        with tempfile.TemporaryDirectory() as source:
            archive = git("archive", "--format=zip", commit, "eels_inpaint")
            zipfile.ZipFile(io.BytesIO(archive)).extractall(source)
            results = run_fits(Path(source), cases)
        KEPT.mkdir(exist_ok=True)
        draft = kept.with_suffix(".part.npz")
        np.savez(draft, **results)
        draft.replace(kept)
    with np.load(kept) as file:
        return dict(file)


def describe_difference(before, after, tolerance):
    """How two arrays or two texts differ, or None if they agree."""
    if before.dtype.kind == "U" or after.dtype.kind == "U":
        return (
            None
            if str(before) == str(after)
            else f"text\n  before: {str(before)!r}\n  now:    {str(after)!r}"
        )
    if before.shape != after.shape or before.dtype != after.dtype:
        return f"{before.dtype} {before.shape} became {after.dtype} {after.shape}"
    finite = np.isfinite(before) & np.isfinite(after)
    if not np.array_equal(before[~finite], after[~finite], equal_nan=True):
        return "other values are NaN or infinite"
    change = np.abs(after[finite].astype(float) - before[finite]).max(initial=0)
    largest = np.abs(before[finite]).max(initial=0)
    if change <= tolerance * largest:
        return None
    return f"changed by up to {change:.2g}, where the largest value was {largest:.2g}"


def compare(before, after, tolerance=TOLERANCE):
    """A line for each result that differs, by its name."""
    differences = {}
    for name in sorted(before.keys() | after.keys()):
        if name.endswith("/failure"):
            # A case that fails in both versions compares nothing, so that is no agreement.
            version, results = ("now", after) if name in after else ("at the commit", before)
            differences[name] = f"the case fails {version}\n{results[name]}"
        elif name not in after:
            differences[name] = "gone"
        elif name not in before:
            differences[name] = "new"
        elif difference := describe_difference(before[name], after[name], tolerance):
            differences[name] = difference
    return differences


def case_of(name):
    return name.split("/")[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD", help="a commit, branch or tag; by default HEAD")
    parser.add_argument("--cases", nargs="+", default=[], help="only these, by their names")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE, help="of each array's largest value")
    parser.add_argument("--numbers-only", action="store_true", help="let messages and printouts differ")
    arguments = parser.parse_args()

    commit = git("rev-parse", "--verify", f"{arguments.commit}^{{commit}}").decode().strip()
    before = results_of_commit(commit, arguments.cases)
    after = run_fits(ROOT, arguments.cases)
    cases = {case_of(name) for name in after}

    def select(results):
        ignored = ("/printed", "/warnings") if arguments.numbers_only else ()
        return {
            name: result
            for name, result in results.items()
            if case_of(name) in cases and not name.endswith(ignored)
        }

    differences = compare(select(before), select(after), arguments.tolerance)
    for name, difference in differences.items():
        print(f"{name}: {difference}")
    count = len(select(after))
    print(f"{len(differences)} of {count} results, in {len(cases)} cases, differ from {commit[:12]}.")
    return 1 if differences else 0


if __name__ == "__main__":
    sys.exit(main())
