"""A run's TensorBoard log: loss terms, AFC's distances and acceptance, curves, and hparams with coverage.

Events are written at once, in this thread. `SummaryWriter` writes from a thread of its own, where a
full disk is a traceback that no caller can catch.
"""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.image import imread
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from deepfid.base.atomic import storage_errors

EVENTS = "tensorboard/events.out.tfevents.*.deepfid"
HISTOGRAM_BINS = 60
BIN_MARGIN = 1e-6  # relative, so that values which are equal up to rounding still get distinct bins


class TensorBoardLog:
    """One event file under `folder`, made by the first event."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / EVENTS.replace("*", str(time.time_ns()))
        self._epochs: set[tuple] = set()

    def epoch(self, row: Mapping[str, float]) -> None:
        """Log a row of an encoder's history, unless that epoch is logged already."""
        if (key := (row["epoch"], *sorted(row))) not in self._epochs:
            self._epochs.add(key)
            terms = {f"loss_{name}": value for name, value in row.items() if name != "epoch"}
            self.scalars(terms, step=int(row["epoch"]))

    def scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        self._write(*(summary.scalar(tag, value) for tag, value in values.items()), step=step)

    def diagnostics(self, group: str, diagnostics: Mapping[str, Any]) -> None:
        """Log those of a sampler's diagnostics that are numbers, such as the acceptance rate."""
        self.scalars({f"{group}/{name}": x for name, x in diagnostics.items() if isinstance(x, int | float)})

    def distances(self, method: str, distances: np.ndarray) -> None:
        """Histograms of the distances and, since a threshold sits near their low end, of their logarithms."""
        finite = distances[np.isfinite(distances)]
        for name, values in (("distance", finite), ("log10_distance", np.log10(finite[finite > 0]))):
            if len(values):
                self._write(summary.histogram(f"{method}/{name}", values, _bin_edges(values)))

    def picture(self, png: Path) -> None:
        self._write(summary.image(png.stem, imread(png)[..., :3], dataformats="HWC"))

    def hparams(
        self, settings: Mapping[str, Any], coverage: pd.DataFrame | None, others: Mapping[str, float]
    ) -> None:
        """The run's settings. Their metrics are the study's coverage and length, and the `others`."""
        metrics = dict(others) | {
            f"{statistic}/{row['method']}/{row['parameter']}_at_{row['truth']:.4g}": row[statistic]
            for row in ([] if coverage is None else coverage.to_dict("records"))
            for statistic in ("coverage", "length")
        }
        plain = {
            key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()
        }
        self._write(*summary.hparams(plain, metrics))
        self.scalars(metrics)

    def _write(self, *summaries: Any, step: int = 0) -> None:
        events = [Event(wall_time=time.time(), step=step, summary=item) for item in summaries]
        if not self.path.exists():
            events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
        with storage_errors(f"write {self.path}", "Free some space, then run again."):
            self.path.parent.mkdir(exist_ok=True)
            with self.path.open("ab") as file:
                for event in events:
                    RecordWriter(file).write(event.SerializeToString())


def _bin_edges(values: np.ndarray) -> np.ndarray:
    low, high = float(values.min()), float(values.max())
    margin = max(BIN_MARGIN * max(abs(low), abs(high)), np.finfo(float).tiny)
    return np.linspace(low - margin, high + margin, HISTOGRAM_BINS + 1)
