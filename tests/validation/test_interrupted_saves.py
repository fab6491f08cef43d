"""Ctrl-C at many random moments of a save."""

import os
import subprocess
import sys

import pytest

INTERRUPTED = """
import os, signal, sys, threading, time
import hyperspy.api as hs, numpy as np, eels_inpaint as ei
signal.signal(signal.SIGINT, signal.default_int_handler)
name, rng, stopped = sys.argv[1], np.random.default_rng(0), 0

def cube(value):
    made = hs.signals.Signal1D(np.full((40, 40, 1000), value, "f4"))
    return made.as_lazy(chunks=(8, 8, -1)) if value % 2 else made

for value in (1, 2):
    start = time.perf_counter()
    ei.save(cube(value), name, overwrite=True)
    usual, held = time.perf_counter() - start, value
for value in range(3, 33):
    new, saved = cube(value), False
    timer = threading.Timer(rng.uniform(0, 1.5 * usual), os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        ei.save(new, name, overwrite=True)
        saved = True
        timer.join()
        time.sleep(0.2)
    except KeyboardInterrupt:
        stopped += not saved
    else:
        # Python itself drops an interrupt that lands in a finaliser, and the save must then be whole.
        assert saved
    (now,) = np.unique(hs.load(name).data)
    assert now == value or (now == held and not saved), (now, value, held, saved)
    assert os.listdir() == [name], os.listdir()
    held = now
print(stopped)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends SIGINT")
@pytest.mark.parametrize("name", ["a.hspy", "a.zspy"])
def test_ctrl_c_at_random_moments_leaves_a_whole_file(name, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, name], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 0
