"""Too many groups to read one by one: which of them to show, and tables of them all together."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from deepfid.base import digits
from deepfid.base.doubts import Doubt
from deepfid.base.quantiles import quantiles
from deepfid.figures.indexed_names import names_to_show
from deepfid.report.tables import Cells

MANY = 40  # groups: more cannot be named along one axis, and the report leads with an overview
WHOLE = 1_000  # groups: for more, their draws would take gigabytes, and their records hundreds of megabytes
_SOUND_SHARE = 3  # one in so many of the groups shown has no warning, for comparison


def in_doubt_first(groups: Iterable[str], doubts: Mapping[str, Sequence[Doubt]], count: int) -> list[str]:
    """`count` groups: those in doubt, taking each kind in turn from the rarest, and then some others."""
    frequency = Counter(code for raised in doubts.values() for code in {doubt.code for doubt in raised})
    turns, priority, sound = Counter[str](), {}, []
    for group in groups:
        if raised := doubts.get(group):
            _, rarest = min((frequency[doubt.code], doubt.code) for doubt in raised)
            turns[rarest] += 1
            priority[group] = turns[rarest], frequency[rarest]
        else:
            sound.append(group)
    kept_for_sound = min(len(sound), count // _SOUND_SHARE)
    doubted = sorted(priority, key=priority.__getitem__)[: count - kept_for_sound]
    return [*doubted, *sound[: count - len(doubted)]]


def by_quantity(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each quantity. Of very many, only some."""
    places = table.groupby("parameter", sort=False).indices
    return {name: table.iloc[places[name]] for name in names_to_show(table["parameter"].unique())}


def tally(groups: Collection[str], doubts: Mapping[str, Sequence[Doubt]]) -> str:
    """A sentence that counts the groups by outcome. One with doubts that is not in `groups` has failed."""
    doubted = sum(group in doubts for group in groups)
    counts = {"no warning": len(groups) - doubted, "a warning": doubted, "no result": len(doubts) - doubted}
    return ", ".join(f"{count:,} with {what}" for what, count in counts.items() if count) + "."


def spread_cells(summary: pd.DataFrame) -> Cells:
    """For each quantity, how its medians are spread over the groups, and how long its intervals are."""
    spread = ["lowest", "25%", "middle", "75%", "highest"]
    cells = [["parameter", "groups", *spread, "median length", "open", "calibrated"]]
    for name, rows in by_quantity(summary).items():
        least, low, middle, high, most = quantiles(rows["median"].dropna().to_numpy(), np.linspace(0, 1, 5))
        lengths = (rows["upper"] - rows["lower"]).fillna(np.inf).to_numpy()
        length = float(quantiles(lengths, [0.5])[0])
        # Digits follow the smaller of the quartiles' spread and the intervals' length. Outliers get fewer.
        scale = min((x for x in (high - low, length) if 0 < x < np.inf), default=np.inf) / 2
        ends = [digits.number(x, max(scale, abs(x - middle) / 20)) for x in (least, low, middle, high, most)]
        counts = np.isinf(lengths).sum(), (rows["interval"] == "calibrated").sum()
        cells.append([name, f"{len(rows):,}", *ends, digits.number(length), *(f"{x:,}" for x in counts)])
    return cells


def pooled_coverage_cells(coverage: pd.DataFrame) -> Cells:
    """For each quantity, the mean coverage of the groups' studies, which are independent, and its range."""
    sides = [side for side in ("above", "below") if side in coverage]
    cells = [["parameter", "groups", "nominal", "achieved", *sides, "lowest", "highest", "short"]]
    for name, rows in by_quantity(coverage).items():
        shares, error = rows["coverage"], np.linalg.norm(rows["coverage_se"]) / len(rows)
        others = [f"{x:.1%}" for x in (*rows[sides].mean(), shares.min(), shares.max())]
        level, achieved = digits.percent(rows["level"].iloc[0]), f"{shares.mean():.1%} +- {100 * error:.1f}"
        cells.append([name, f"{len(rows):,}", level, achieved, *others, f"{rows['short'].sum():,}"])
    return cells
