"""lme4's profile intervals on the grouped designs. They need Rscript on the PATH, with lme4 installed."""

import io
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from experiments.hard.designs import DESIGNS
from experiments.hard.peers import LEVEL, SCORE

GROUPED = ("groups", "between", "clusters")
SPLINE = 0.05  # in the root: confint interpolates its profile, so this near an end it may take the other side
PATIENCE = 3600  # seconds


@cache
def installed() -> bool:
    if shutil.which("Rscript") is None:
        return False
    check = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'lme4')))"]
    return subprocess.run(check, capture_output=True, timeout=PATIENCE).returncode == 0


def lme4(name: str, data: ArrayLike, truth: dict[str, float], measured: int) -> pd.DataFrame:
    """Rows like those of `peers` for data sets (D, m), with lengths for the first `measured`.

    The confidence comes from lme4's deviance at the truth, which costs far less than a whole profile.
    """
    value = truth[DESIGNS[name].quantity]
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), name, *map(str, (value, LEVEL, measured))]
    sets = pd.DataFrame(np.asarray(data)).to_csv(header=False, index=False)
    printed = subprocess.run(
        command, input=sets, stdout=subprocess.PIPE, text=True, timeout=PATIENCE, check=True
    )
    found = pd.read_csv(io.StringIO(printed.stdout))
    side = np.sign(found["root"]) * (found["root"].abs() > SCORE)
    length = found["upper"] - found["lower"]
    by_ends = (found["lower"] > value).astype(float) - (found["upper"] < value)
    differ = length.notna() & (by_ends != side) & ((found["root"].abs() - SCORE).abs() > SPLINE)
    if differ.any():
        raise RuntimeError(f"lme4's deviance at {value} and its intervals disagree:\n{found[differ]}")
    return pd.DataFrame({"method": "lme4", "confidence": ndtr(-found["root"]), "length": length})
