"""The public regression problems kept beside the checkout, and their rule for a match."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PROBABILITIES = np.array([0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975])
_HEADER_LINES = 60


class Nist(NamedTuple):
    formula: str
    frame: pd.DataFrame
    start: dict[str, float]  # the second, nearer one
    certified: dict[str, float]
    far_start: dict[str, float]
    squares: float  # the certified residual sum


def references() -> dict[str, Any]:
    return json.loads((DATA / "references.json").read_text())


def mismatch(samples: Any, quantiles: dict[str, Any], probabilities: Any = PROBABILITIES) -> float:
    """The worst miss of {name: quantiles}, in units of the tolerance: at most 1 means a match.

    The tolerance is 0.01 for the reference's own error plus 3.8 standard errors of 4,000 draws.
    """
    p = np.asarray(probabilities)
    shares = [
        (np.asarray(samples[name])[:, None] < np.asarray(ends)).mean(0) for name, ends in quantiles.items()
    ]
    return float((np.abs(np.array(shares) - p) / (0.01 + 0.06 * np.sqrt(p * (1 - p)))).max())


def frame_of(case: dict[str, Any]) -> pd.DataFrame:
    """The rows of one entry of references.json."""
    path = DATA / case["file"]
    frame = read_nist(path).frame if path.suffix == ".dat" else pd.read_csv(path)
    for column, value in case.get("rows", {}).items():
        frame = frame[frame[column] == value]
    return frame


def read_nist(path: Path) -> Nist:
    lines = path.read_text().splitlines()
    header = "\n".join(lines[:_HEADER_LINES])
    equation = re.findall(r"^\s*((?:y|log\[y\])\s*=.*?)\+\s*e\s*$", header, re.MULTILINE | re.DOTALL)[0]
    formula = " ".join(equation.translate(str.maketrans("[]=", "()~")).replace("arctan", "atan").split())
    rows = re.findall(r"^\s*(b\d+)\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+\S+\s*$", header, re.MULTILINE)
    frame = pd.DataFrame(np.loadtxt(lines[_HEADER_LINES:]), columns=lines[_HEADER_LINES - 1].split()[1:])
    far, start, certified = ({row[0]: float(row[column]) for row in rows} for column in (1, 2, 3))
    squares = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", header)[0])
    return Nist(formula, frame, start, certified, far, squares)
