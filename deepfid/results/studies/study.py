"""A finished coverage study: its tables at any level, with their Monte Carlo errors, and its doubts.

A data set that gave no interval counts as a miss, so failures can only lower the coverage. It has no
length, mean or median, and those averages are over the rest. `short` and a doubt say how many there were.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from deepfid.base.digits import percent
from deepfid.base.doubts import Doubt, without_repeats
from deepfid.results.studies.records import DIAGNOSTICS, Records

COLUMNS = (
    *("method", "parameter", "truth", "level", "datasets"),
    *("coverage", "coverage_se", "length", "mean", "median", "short", "above", "below", "calibrated"),
)
NOMINAL_LEVELS = (*(step / 20 for step in range(1, 20)), 0.99)
# The probability of an undercoverage warning when every method covers exactly, over all rows together.
_FALSE_ALARM = 0.002


@dataclass(frozen=True, repr=False)
class Study:
    """A finished coverage study, which serves every level. A data set with no interval counts as a miss.

    Attributes:
        names: the free parameters, then the derived quantities.
        truths: their true values, with a row for each of T truths.
        records: `records[method][k]` holds the data sets that were simulated at `truths[k]`.
        reasons: why each method was chosen.
        null: the values that were tested, by name.

    Examples:
        >>> from deepfid.models.builtin import bod
        >>> study = deepfid.run_study(bod(), {"t1": 0.9, "t2": 0.1}, datasets=10, draws=200)
        >>> (study.table(0.5)["length"] < study.table(0.9)["length"]).tolist()
        [True, True]
    """

    names: tuple[str, ...]
    truths: np.ndarray
    records: dict[str, list[Records]]
    reasons: dict[str, str]
    draws: int
    level: float
    seed: int
    null: dict[str, float] = field(default_factory=dict)

    def table(self, level: float | None = None, errors: bool = False) -> pd.DataFrame:
        """The rows of coverage.csv. `errors` adds the averages' standard errors, and the median length."""
        level = self.level if level is None else level
        frames = []
        for method, truth, records in self._cases():
            coverage, count = records.covers(level).mean(axis=0), len(records.draws)
            columns = {"method": method, "parameter": self.names, "truth": truth, "level": float(level)}
            columns |= {
                "datasets": count,
                "coverage": coverage,
                "coverage_se": binomial_error(coverage, count),
            }
            statistics = {
                "length": records.lengths(level),
                "mean": records.mean,
                "median": records.quantile(0.5),
            }
            for name, values in statistics.items():
                known = pd.DataFrame(values if name == "mean" else np.where(records.measured, values, np.nan))
                with np.errstate(invalid="ignore", over="ignore"):  # An open interval has no finite length.
                    columns |= {name: known.mean().to_numpy(), f"{name}_se": known.sem().to_numpy()}
                columns[f"median_{name}"] = known.median().to_numpy()
            above, below = records.misses(level)
            for name, cases in (("above", above), ("below", below), ("calibrated", records.calibrated)):
                columns[name] = cases.mean(axis=0)
            null = np.array([self.null.get(name, np.nan) for name in self.names], dtype=float)
            rejection = np.where(np.isnan(null), np.nan, records.rejects(level).mean(axis=0))
            columns |= {
                "null": null,
                "rejection": rejection,
                "rejection_se": binomial_error(rejection, count),
            }
            frames.append(pd.DataFrame({**columns, "short": int((records.draws < self.draws).sum())}))
        tests = ["null", "rejection", "rejection_se"] if self.null else []
        extra = ["length_se", "mean_se", "median_se", "median_length"] if errors else []
        return pd.concat(frames, ignore_index=True)[[*COLUMNS, *tests, *extra]]

    def calibration(self, levels: tuple[float, ...] = NOMINAL_LEVELS) -> pd.DataFrame:
        """Achieved against nominal coverage.

        A method that covers exactly is within `band` of the nominal level 95 times in 100, at each point.
        """
        rows = []
        for method, truth, records in self._cases():
            achieved = np.array([records.covers(level).mean(axis=0) for level in levels])
            band = 1.96 * binomial_error(np.array(levels), len(records.draws))
            for name, value, shares in zip(self.names, truth, achieved.T, strict=True):
                rows += [(method, name, value, *point) for point in zip(levels, shares, band, strict=True)]
        return pd.DataFrame(rows, columns=["method", "parameter", "truth", "nominal", "achieved", "band"])

    @cached_property
    def diagnostics(self) -> dict[str, dict]:
        """By method: counts of data sets and doubts, and the median of each sampler diagnostic."""
        summary = {}
        for method, parts in self.records.items():
            records = Records.join(parts)
            medians = (
                pd.DataFrame(records.diagnostics, columns=DIAGNOSTICS).dropna(axis=1, how="all").median()
            )
            summary[method] = {
                "reason": self.reasons[method],
                "datasets": len(records.draws),
                "draws": self.draws,
                "short": int((records.draws < self.draws).sum()),
                "failed": int(records.failed.sum()),
                "doubts": {code: entry["count"] for code, entry in records.doubts.items()},
                **medians.to_dict(),
            }
        return summary

    @cached_property
    def warnings(self) -> list[Doubt]:
        """Each kind of doubt once for each method, with the number of data sets that raised it."""
        doubts: list[Doubt] = []
        for method, parts in self.records.items():
            doubts += _counted_doubts(method, Records.join(parts), self.draws)
        return [*doubts, *self._undercoverage()]

    def __repr__(self) -> str:
        doubts, reminder = without_repeats(self.warnings)
        return "\n".join([self.table().to_string(index=False), *doubts, *reminder])

    def _cases(self) -> Iterator[tuple[str, np.ndarray, Records]]:
        for method, parts in self.records.items():
            for truth, records in zip(self.truths, parts, strict=True):
                yield method, truth, records

    def _undercoverage(self) -> Iterator[Doubt]:
        table = self.table()
        hits = (table["coverage"] * table["datasets"]).round().astype(int)
        p_values = _binomial_cdf(int(table["datasets"].max()), self.level)[hits]
        low = table[p_values < _FALSE_ALARM / len(table)]
        for method, rows in low.groupby("method", sort=False):
            cases = [f"{row.parameter} = {row.truth:.4g} in {row.coverage:.0%}" for row in rows.itertuples()]
            yield Doubt(
                "undercoverage",
                f"The {percent(self.level)} intervals of {method} covered {', '.join(cases)} of the "
                "simulated data sets, which is too few for chance to explain.",
                "Do not take such intervals at their stated level. Try another method, or gather more data.",
            )


def _binomial_cdf(count: int, share: float) -> np.ndarray:
    """At 0 to `count`. SciPy has it, but takes longer to import than a small study takes to run."""
    hits = np.arange(1, count + 1)
    log_ratios = np.log((count - hits + 1) / hits * share / (1 - share))
    return np.exp(count * np.log1p(-share) + np.append(0, log_ratios.cumsum())).cumsum()


def binomial_error(share: np.ndarray, count: int) -> np.ndarray:
    """The binomial standard error. A share of 0 or 1 is moved in by one case, as its error is not zero."""
    inner = np.clip(share, 1 / (count + 1), count / (count + 1))
    return np.sqrt(inner * (1 - inner) / count)


def _counted_doubts(method: str, records: Records, draws: int) -> Iterator[Doubt]:
    def among(count: int) -> str:
        return f"In the coverage study of {method}, {count:,} of {len(records.draws):,} data sets"

    if error := records.error():
        yield Doubt(
            "study-failed",
            f"{among(records.failed.sum())} gave no interval. They count as short and as not covering, and "
            f"are left out of length, mean and median. The first: {error.cause}",
            error.remedy,
        )
    if (short := ~records.failed & (records.draws < draws)).any():
        yield Doubt(
            "study-short",
            f"{among(short.sum())} ended with fewer than {draws:,} draws (at least "
            f"{records.draws[short].min():,}). They count in every average with the draws they have.",
            "Allow more proposals or a larger threshold, or ask for fewer draws.",
        )
    for code, entry in records.doubts.items():
        yield Doubt(
            code, f"{among(entry['count'])} had this warning. The first: {entry['message']}", entry["remedy"]
        )
