"""A regression model from a formula and a table: response = curve(predictors, theta) + noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError, ModelError
from deepfid.generator.model import Model
from deepfid.generator.noise import Noise
from deepfid.generator.parameter import Parameter
from deepfid.models import starts
from deepfid.models.columns import UNITS, numeric_columns
from deepfid.models.curve_data import curve_data, require
from deepfid.models.curve_noise import Scatter
from deepfid.models.formula.parser import parse
from deepfid.models.formula.tree import Tree
from deepfid.models.formula.values import evaluate, fold


class Curve:
    """A formula bound to its data.

    `start` gives each parameter a number or a Parameter. `noise` is "normal", "proportional", "laplace"
    or "student" (with `df`). Its `scale` is a known number, a column, or by default the parameter `sigma`.
    `notes` say what was assumed on the way, and `scale_name` is `sigma` unless the formula uses that name.
    `model` and `observed` are what a sampler needs; `mean` and `simulate` work at any predictor values.
    """

    def __init__(
        self,
        formula: str,
        frame: Any,
        start: starts.Start,
        noise: str = "normal",
        *,
        scale: float | str | None = None,
        df: float | None = None,
        drop_invalid: bool = False,
    ) -> None:
        self.formula = parse(formula)
        self.response = self.formula.label
        self.scatter = Scatter(noise, scale, df)
        self.scale_column = next(iter(self.scatter.columns), None)
        stated = starts.Stated.of(start)
        data = curve_data(
            self.formula, frame, stated.names, scale is None, self.scatter.columns, drop_invalid
        )
        self.parameters = stated.above_zero(self.formula.positive).parameters
        if missing := [name for name in data.roles.parameters if name not in self.parameters]:
            remedy = "Give each parameter a start, or use fit_curve, which searches for them."
            raise InputError(f"{missing[0]!r} in the formula is neither a column nor has a start.", remedy)
        self.predictors, self.frame, self.observed = data.predictors, data.frame, data.observed
        self.scale_name, self.doubts, self.notes = data.roles.scale, data.doubts, data.roles.notes
        self.rivals: list[dict[str, float]] = []  # better optima, which the start passed over
        self._folded: dict[torch.device, tuple[Tree, Tensor | None]] = {}
        mean = self._mean_at_start()
        if (name := self.scale_name) is not None:
            guess = Parameter(self.scatter.typical_scale(mean, self.observed))
            self.parameters[name] = starts.positive(name, self.parameters.pop(name, guess))
        starts.require_rows(len(self.frame), self.parameters)
        self.model = Model(
            self._simulate_at_data,
            self.scatter.distribution(len(self.frame)),
            self.parameters,
            design=torch.tensor(self.frame[self.predictors].to_numpy()) if self.predictors else None,
            name=self.formula.text,
        )

    def mean(self, theta: Any, frame: Any) -> Tensor:
        """The curve (N, rows) for parameters theta (N, p) at the rows of `frame`."""
        rows, _ = numeric_columns(frame, self.predictors)
        values = self._named(theta)
        mean = evaluate(self.formula.curve, values | dict(rows.items()))
        return mean.expand(len(theta), len(rows))

    def simulate(self, theta: Any, frame: Any, rng: np.random.Generator) -> Tensor:
        """New observations (N, rows) at the rows of `frame`, one set for each row of theta (N, p)."""
        mean = self.mean(theta, frame)
        rows, _ = numeric_columns(frame, self.scatter.columns)
        z = Noise(self.scatter.distribution(len(rows))).sample(rng, len(mean))
        return self.scatter.around(mean, self.scale(theta, rows), z)

    def spec(self) -> dict[str, Any]:
        """Plain JSON from which `from_spec` rebuilds this curve."""
        scale, df = self.scatter.scale, self.scatter.df
        return {
            "formula": self.formula.text,
            "columns": {name: column.tolist() for name, column in self.frame.items()},
            "parameters": starts.to_plain(self.parameters),
            "noise": self.scatter.kind,
            "scale": scale if scale is None or isinstance(scale, str) else float(scale),
            "df": None if df is None else float(df),
            "units": self.frame.attrs[UNITS],
            "notes": self.notes,
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Curve":
        start = starts.from_plain(spec["parameters"])
        curve = cls(
            spec["formula"], spec["columns"], start, spec["noise"], scale=spec["scale"], df=spec["df"]
        )
        curve.frame.attrs[UNITS], curve.notes = dict(spec.get("units", {})), list(spec.get("notes", []))
        return curve

    def scale(self, theta: Any, rows: pd.DataFrame) -> Tensor:
        """The noise scale at these rows, or (N, 1) where it is a parameter."""
        known = self.scatter.known_scale(rows)
        return self._named(theta)[str(self.scale_name)] if known is None else known

    def _simulate_at_data(self, z: Tensor, /, **parameters: Tensor) -> Tensor:
        tree, known = self._on_device(z.device)
        mean = evaluate(tree, parameters, through_infinity=self._through_infinity)
        return self.scatter.around(mean, parameters[str(self.scale_name)] if known is None else known, z)

    def _on_device(self, device: torch.device) -> tuple[Tree, Tensor | None]:
        """The curve with its data folded in, and the known scale; worked out once for each device."""
        if device not in self._folded:
            columns = self.frame[self.predictors].items()
            data = {name: torch.tensor(column.to_numpy(), device=device) for name, column in columns}
            known = self.scatter.known_scale(self.frame)
            self._folded[device] = fold(self.formula.curve, data), None if known is None else known.to(device)
        return self._folded[device]

    def _named(self, theta: Any) -> dict[str, Tensor]:
        theta = theta if isinstance(theta, Tensor) else torch.from_numpy(np.array(theta, dtype=float))
        if theta.ndim != 2 or theta.shape[1] != len(self.model.names):
            remedy = f"Give a column for each of {self.model.names}."
            raise InputError(f"theta has shape {tuple(theta.shape)}.", remedy)
        return self._start_values() | dict(zip(self.model.names, theta.split(1, dim=1), strict=True))

    def _start_values(self) -> dict[str, Tensor]:
        return {name: torch.tensor(p.start, dtype=torch.float64) for name, p in self.parameters.items()}

    def _mean_at_start(self) -> Tensor:
        """Check the curve at the start, and find whether its derivatives need the careful evaluation."""
        tree, _ = self._on_device(torch.device("cpu"))
        values = {name: value.requires_grad_() for name, value in self._start_values().items()}
        with torch.enable_grad():
            mean = evaluate(tree, values).expand(len(self.frame))
            if mean.requires_grad:
                mean.sum().backward()
        self._through_infinity = any(v.grad is not None and not v.grad.isfinite() for v in values.values())
        remedy = "Choose a start nearer the data, and check that the formula is defined there."
        require(self.frame, mean.isfinite(), "the curve is not finite at the start", remedy, ModelError)
        if self.scatter.kind == "proportional":
            problem = "the curve is 0 at the start, so proportional noise vanishes"
            require(self.frame, mean != 0, problem, "Remove the row, or choose other noise.", ModelError)
        return mean.detach()
