"""Which models a trained encoder may serve: those for which `g(f(z, theta), z)` is still about `theta`.

An encoder trained on one model serves that model alone. A set encoder trained on a family serves any
model whose size and design points lie within the family's, provided that it passes a trial: on fresh
simulations from the new model it must recover the parameters about as well as it did in training.
The trial is what catches another simulator of the same shape, or a design unlike any in the family.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from deepfid.base.errors import InputError, ModelError
from deepfid.models.model import Model

TRIAL_SLACK = 2.0  # the trial allows this times the worst error in training, as a new design may be harder
NARROW_SLACK = 1.2  # used instead where TRIAL_SLACK would pass an encoder that ignores the data
RETRAIN = "Train an encoder for this model, or a set encoder on a family that spans it."
SHOWN_POINTS = 20  # of the design: enough to recognise it in a message


@dataclass(frozen=True)
class TrainingDomain:
    """The models seen in training. `design` holds the lowest and highest value of each design column."""

    fingerprints: list[str]
    names: list[str]
    bounds: list[list[float | None]]
    noise_ratio: float
    sizes: list[int]
    design: list[list[float]]
    points: str

    @classmethod
    def of(cls, models: Sequence[Model]) -> "TrainingDomain":
        first = models[0]
        for other in models[1:]:
            if difference := _form_difference(cls.of([first]), cls.of([other])):
                raise InputError(
                    f"The models of a family must differ only in size and design: {difference}.",
                    "Build them all with one function.",
                )
        sizes = [model.size for model in models]
        designs = [model.design for model in models if model.design is not None]
        design = torch.stack(torch.cat(designs).aminmax(dim=0), dim=1).tolist() if designs else []
        return cls(
            fingerprints=[model.fingerprint() for model in models],
            names=list(first.names),
            bounds=[[_finite(end) for end in ends] for ends in (first.space.lower, first.space.upper)],
            noise_ratio=first.noise.size / first.size,
            sizes=[min(sizes), max(sizes)],
            design=design,
            points=_points(first),
        )

    def admit(self, model: Model) -> bool:
        """Refuse a model outside the domain. Otherwise say whether it is new, and so needs the trial."""
        new = TrainingDomain.of([model])
        if new.fingerprints[0] in self.fingerprints:
            return False
        difference = self._size_difference(new) or _form_difference(self, new)
        if len(self.fingerprints) == 1:
            difference = difference or self._simulator_difference(new)
        else:
            difference = difference or self._design_difference(new)
        if difference:
            raise ModelError(f"The encoder was trained for another model: {difference}.", RETRAIN)
        return True

    def _size_difference(self, new: "TrainingDomain") -> str | None:
        least, most = self.sizes
        if least <= new.sizes[0] <= most:
            return None
        return f"expected {least if least == most else f'{least} to {most}'} observations, got {new.sizes[0]}"

    def _simulator_difference(self, new: "TrainingDomain") -> str:
        if new.points != self.points:
            return f"expected design points {self.points}, got {new.points}"
        return (
            f"expected the simulator with fingerprint {self.fingerprints[0][:12]}, got "
            f"{new.fingerprints[0][:12]}, so its code, constants, design points or noise have changed"
        )

    def _design_difference(self, new: "TrainingDomain") -> str | None:
        for (least, most), (low, high) in zip(self.design, new.design, strict=True):
            if low < least or high > most:
                return f"expected design points within [{least:g}, {most:g}], got [{low:g}, {high:g}]"
        return None


def judge_trial(model: Model, worst: Sequence[float], errors: Sequence[float], theta: torch.Tensor) -> None:
    """Refuse a new model if the encoder's median errors on its simulations at `theta` are too large."""
    # The errors of an encoder that ignores the data and always returns the median.
    baselines = (theta - theta.median(dim=0).values).abs().median(dim=0).values.tolist()
    for name, trained, error, baseline in zip(model.names, worst, errors, baselines, strict=True):
        allowed = min(TRIAL_SLACK * trained, max(NARROW_SLACK * trained, baseline / 2))
        if not error <= allowed:
            raise ModelError(
                f"The encoder does not invert the simulator {model.name}: expected a median error in "
                f"{name} of at most {allowed:.3g}, got {error:.3g}.",
                RETRAIN,
            )


def _form_difference(old: TrainingDomain, new: TrainingDomain) -> str | None:
    forms = {
        "parameters": (old.names, new.names),
        "lower and upper bounds": (old.bounds, new.bounds),
        "noise values for each observation": (old.noise_ratio, new.noise_ratio),
        "design columns": (len(old.design), len(new.design)),
    }
    return next((f"expected {what} {a}, got {b}" for what, (a, b) in forms.items() if a != b), None)


def _finite(ends: torch.Tensor) -> float | None:
    return float(ends) if ends.isfinite() else None


def _points(model: Model) -> str:
    if model.design is None:
        return "(none)"
    values = [f"{value:g}" for value in model.design.flatten()[: SHOWN_POINTS + 1].tolist()]
    return f"({', '.join(values[:SHOWN_POINTS])}{', ...' if len(values) > SHOWN_POINTS else ''})"
