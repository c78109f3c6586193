"""The options of every sampler, checked when they are made."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, TypedDict

import torch

from deepfid.base import limits
from deepfid.base.devices import resolve_device
from deepfid.base.errors import InputError, suggest
from deepfid.fae.autoencoder import FAE
from deepfid.fae.estimator.estimator import Estimator
from deepfid.fae.estimator.settings import Learning
from deepfid.fae.settings import Training

Calibrate = bool | Literal["auto"] | Sequence[str]  # `Settings` keeps names as a tuple
INVERSES = ("auto", "closed", "solver", "fae")


class Options(TypedDict, total=False):
    """The keywords that every fit and study passes to its sampler.

    Attributes:
        calibrate: whether intervals come from the likelihood root in place of the draws. A fit's default,
            "auto", calibrates each quantity whose fiducial interval fails a quick screen. True simulates the
            root for all. A list of names simulates it for those, and `mu` stands for every `mu[...]`.
        eps: AFC's threshold on the distance. By default `keep` sets it.
        keep: with no `eps`, the share of a pilot batch that falls within the threshold; 0.05 by default.
        refine: Gauss-Newton steps on each of the encoder's proposals; 8 by default, and 0 in the paper.
        max_proposals: the budget for one data set. AFC's default is 1,000 a draw, and at least a million.
        inverse: how AFC inverts the model: "auto" (the default), "closed", "solver" or "fae".
        fae: a trained encoder.
        training: how to train one.
        estimator: a trained `Estimator`, which calibrates where there is no likelihood.
        learning: how to train one, with the budget of simulations.
        sequential: whether AFC lowers its threshold in stages; by default only where needed.
        chains: how many Markov chains, for the samplers that run them; by default set by `draws`.
        box: `{name: (low, high)}`, the support of RTO's flat prior; by default around the peak.
        device: where training, AFC and other large batches run. The default, "auto", takes CUDA if present.
        progress: by default a stage that takes over three seconds is shown on a terminal or in a notebook.
            True shows progress in a log too, and False nowhere.
    """

    calibrate: Calibrate
    eps: float | None
    keep: float
    refine: int
    max_proposals: float | None
    inverse: str
    fae: FAE | None
    training: Training | None
    estimator: Estimator | None
    learning: Learning | None
    sequential: bool | None
    chains: int | None
    box: Mapping[str, Sequence[float]] | None
    device: str | torch.device
    progress: bool | None


@dataclass(frozen=True)
class Settings:
    draws: int = 4000  # about this many effective draws
    calibrate: Calibrate = "auto"
    eps: float | None = None  # AFC's threshold; None keeps a share instead
    keep: float = 0.05
    refine: int = 8  # Gauss-Newton steps on each of the encoder's proposals
    max_proposals: int | None = None  # for each data set
    inverse: str = "auto"
    fae: FAE | None = None  # a trained encoder
    training: Training | None = None  # how to train one
    sequential: bool | None = None  # None uses sequential AFC where plain rejection accepts too few
    chains: int | None = None
    box: Mapping[str, Sequence[float]] | None = None  # the support of RTO's flat prior
    device: str | torch.device = "auto"
    progress: bool | None = None
    estimator: Estimator | None = None  # calibrates in place of a likelihood
    learning: Learning | None = None  # how to train one

    def __post_init__(self) -> None:
        limits.whole_number("draws", self.draws, 1, limits.DRAWS)
        limits.whole_number("refine", self.refine, 0, 1000)
        if self.keep != 1:
            limits.share("keep", self.keep)
        if self.eps is not None and not (_is_number(self.eps) and self.eps > 0):
            raise InputError(f"eps is {self.eps!r}.", "Give a positive number, or none to keep a share.")
        if self.max_proposals is not None:
            if _is_number(self.max_proposals) and float(self.max_proposals).is_integer():
                object.__setattr__(self, "max_proposals", int(self.max_proposals))  # 1e6 is a float
            limits.whole_number("max_proposals", self.max_proposals, 1, 10**12)
        if self.chains is not None:
            limits.whole_number("chains", self.chains, 2, 4096)
        if self.inverse not in INVERSES:
            raise InputError(f"There is no inverse {self.inverse!r}.", suggest(str(self.inverse), INVERSES))
        object.__setattr__(self, "calibrate", checked_calibrate(self.calibrate))
        self._check_kinds()
        resolve_device(self.device)

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """Settings from a user's keywords, with a suggestion for a misspelt one."""
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known:
                raise InputError(f"There is no option {name!r}.", suggest(name, known))
        return cls(**options)

    @property
    def budget(self) -> int:
        """The most proposals that AFC makes for one data set."""
        return self.max_proposals or max(1_000_000, 1000 * self.draws)

    def _check_kinds(self) -> None:
        if self.sequential not in (None, True, False):
            raise InputError(f"sequential is {self.sequential!r}.", "Give true, false or none.")
        if not isinstance(self.training, Training | None):
            raise InputError(f"training is {self.training!r}.", "Give a deepfid.Training(...).")
        if not isinstance(self.fae, FAE | None):
            raise InputError(f"fae is {self.fae!r}.", "Give what deepfid.train or deepfid.FAE.load returns.")
        if not isinstance(self.learning, Learning | None):
            raise InputError(f"learning is {self.learning!r}.", "Give a deepfid.Learning(...).")
        if not isinstance(self.estimator, Estimator | None):
            raise InputError(
                f"estimator is {self.estimator!r}.", "Give a fit's estimator, or what deepfid.learn returns."
            )
        if not isinstance(self.box, Mapping | None):
            raise InputError(f"box is {self.box!r}.", "Give a mapping from names to (low, high).")


def checked_calibrate(value: object) -> Calibrate:
    """True, False, "auto" or a tuple of names. With no names, all is left to "auto"."""
    if isinstance(value, bool):
        return value
    if isinstance(value, list | tuple) and all(isinstance(name, str) and name for name in value):
        return tuple(dict.fromkeys(value)) or "auto"
    if isinstance(value, str) and value == "auto":
        return "auto"
    example = value if isinstance(value, str) and value.isidentifier() else "b"
    raise InputError(
        f"calibrate is {value!r}.", f'Give true, false or auto, or a list of names: calibrate=["{example}"].'
    )


def calibrate_names(calibrate: Calibrate) -> Sequence[str]:
    """The names that it lists, if it is a list."""
    return () if isinstance(calibrate, bool | str) else calibrate


def check_calibrate_names(calibrate: Calibrate, quantities: Collection[str]) -> None:
    """Refuse a name that is none of the `quantities`, and does not stand for levels among them."""
    known = dict.fromkeys([*(name.partition("[")[0] for name in quantities), *quantities])
    for name in calibrate_names(calibrate):
        if name not in known:
            cause = f"{name!r} is to be calibrated, but is neither a free parameter nor a derived quantity."
            raise InputError(cause, suggest(name, known))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
