"""Run a peer in R, through the Rscript on the PATH."""

import io
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from scripts.bench.measure import Absent

NO_PACKAGE = 3  # an exit status that R itself does not use
LOAD = "if (!suppressMessages(require({package}, quietly = TRUE))) quit(status = {absent})"
TIMED = """
d <- read.csv(file("stdin"), stringsAsFactors = TRUE)
set.seed(0)
spent <- system.time(found <- suppressMessages({{ {code} }}))
cat(sprintf("%.17g", c(spent[["user.self"]] + spent[["sys.self"]], found)), sep = "\\n")
"""


def in_r(package: str, code: str, frame: pd.DataFrame) -> tuple[list[float], float]:
    """The numbers that `code` gives with the table as `d`, and its CPU seconds, without loading."""
    printed = _output(package, TIMED.format(code=code), frame.to_csv(index=False))
    seconds, *found = map(float, printed.replace("NA", "nan").split())
    return found, seconds


def r_table(name: str) -> pd.DataFrame:
    """One of R's data sets, such as "MASS::birthwt"."""
    code = f"write.csv(as.data.frame({name}), row.names = FALSE)"
    return pd.read_csv(io.StringIO(_output(name.partition("::")[0], code)))


def _output(package: str, code: str, given: str = "") -> str:
    if shutil.which("Rscript") is None:
        raise Absent("Rscript is not on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "peer.R").write_text(
            f"{LOAD.format(package=package, absent=NO_PACKAGE)}\n{code}"
        )
        done = subprocess.run(
            ["Rscript", path],
            input=given,
            capture_output=True,
            text=True,
            timeout=3600,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
    if done.returncode == NO_PACKAGE:
        raise Absent(f"R has no package {package}")
    if done.returncode:
        raise RuntimeError(f"R failed: {done.stderr}")
    return done.stdout
