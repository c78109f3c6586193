"""Running `deepfid fit` in this process, as a user would from a folder of their own."""

import io
import json
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepfid.commands.main import main

TIMES = np.arange(10.0)
DECAY = pd.DataFrame(
    {"t": TIMES, "y": 5 * np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.1, 10)}
)
DECAY_MODEL = ("--formula", "y ~ a*exp(-k*t)", "--start", "a=5", "k=0.3")


class Ended(NamedTuple):
    code: int
    out: str
    err: str
    folder: Path

    def table(self, name):
        assert self.code == 0, self.err
        return pd.read_csv(self.folder / f"{name}.csv", dtype={"group": str}, keep_default_na=False)

    @property
    def summary(self):
        return self.table("summary").set_index("parameter")

    @property
    def record(self):
        assert self.code == 0, self.err
        return json.loads((self.folder / "run.json").read_text())

    @property
    def codes(self):
        return {warning["code"] for warning in self.record["warnings"]}


def fit(folder, data, *words, file="data.csv", out="out", draws=1000):
    """Write `data` (a frame, text, or None to write nothing) to `file`, and fit it from `folder`."""
    if data is not None:
        text = data if isinstance(data, str) else data.to_csv(index=False)
        (folder / file).write_text(text, encoding="utf-8")
    code, shown, told = 0, io.StringIO(), io.StringIO()
    with chdir(folder), redirect_stdout(shown), redirect_stderr(told):
        try:
            main(["fit", file, "--draws", str(draws), *(["--out", out] if out else []), *words])
        except SystemExit as leaving:
            code = leaving.code
    return Ended(code, shown.getvalue(), told.getvalue(), folder / (out or ""))
