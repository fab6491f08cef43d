"""The benchmark of ablations replaces private functions, so it must follow when those are renamed."""

import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "ablation.py"


def test_every_step_that_it_switches_off_exists():
    # With no case to fit, it only looks up its targets.
    done = subprocess.run([sys.executable, SCRIPT, "--cases"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
