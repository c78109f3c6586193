"""The whole `deepfid fit` process on a 20-row file, against importing torch, in wall time."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

from scripts.bench.measure import Rows, require

DATA = Path(__file__).resolve().parents[2] / "experiments" / "decay.csv"
REPEATS = 11


def run() -> Rows:
    fit = ["-m", "deepfid", "fit", str(DATA), "--formula", "y ~ a*exp(-k*t)", "--start", "a=5", "k=0.3"]
    with tempfile.TemporaryDirectory() as folder:
        turns = [
            (wall(["-c", "import torch"]), wall(fit), wall([*fit, "--out", f"{folder}/{turn}"]))
            for turn in range(REPEATS)
        ]
        k = pd.read_csv(f"{folder}/0/summary.csv", index_col="parameter").loc["k"]
    frame = pd.read_csv(DATA)
    (_, expected), covariance = curve_fit(
        lambda t, a, k: a * np.exp(-k * t), frame["t"], frame["y"], [5, 0.3]
    )
    require(abs(k["median"] - expected) < 0.2 * covariance[1, 1] ** 0.5, "the fit is off least squares")
    imports, *fits = np.array(turns).T
    return [
        {
            "output": name,
            "import torch": median(imports),
            "deepfid fit": median(own),
            "ratio": median(own / imports),
        }
        for name, own in zip(("printed", "with its report"), fits, strict=True)
    ]


def wall(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, timeout=300)
    return time.perf_counter() - start
