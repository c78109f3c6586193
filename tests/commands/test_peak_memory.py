"""The real command, in a process of its own, where it manages the garbage collector."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

# The peak that getrusage gives a child starts at that of its parent, which is a test process.
MEASURED = """
import runpy
runpy.run_module("deepfid", run_name="__main__")
print(open("/proc/self/status").read())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from Linux's /proc")
def test_a_small_mixed_model_takes_under_a_gigabyte(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"herd": np.repeat(np.arange(15), 4), "period": np.tile(np.arange(4), 15)})
    table["size"] = rng.integers(5, 25, len(table))
    log_odds = rng.normal(-1.4, 0.6, 15)[table["herd"]] - (table["period"] > 0)
    table["cases"] = rng.binomial(table["size"], expit(log_odds))
    table.to_csv(tmp_path / "herds.csv", index=False)
    model = ["--formula", "cases ~ logistic(a + b*(period>0))", "--noise", "binomial", "--trials", "size"]
    command = [sys.executable, "-c", MEASURED, "fit", tmp_path / "herds.csv", *model, "--random", "a|herd"]
    command += ["--draws", "2000"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    kilobytes = int(re.search(r"VmHWM:\s*(\d+) kB", done.stdout)[1])
    assert kilobytes < 1_000_000
