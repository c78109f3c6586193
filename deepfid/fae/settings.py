"""The settings of a training run, checked when they are made.

The defaults train a small network in seconds. That is enough when proposals are refined afterwards,
since the encoder then only has to land in the right basin.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import share, whole_number
from deepfid.base.store import plain
from deepfid.fae.networks.layers import ACTIVATIONS
from deepfid.fae.networks.user import NetworkClass, check_class, identity

ENCODERS = ("dense", "average", "set")
MOST_LAYERS = 64
MOST_WIDTH = 4096

LossTerms = Callable[[Tensor, Tensor, Tensor, Tensor], Mapping[str, Tensor]]


@dataclass(frozen=True)
class Training:
    """What to train and how. The loss is `w1 * mean((x - f(z, g))^2) + w2 * mean((theta - g)^2)`.

    Attributes:
        encoder: "dense" reads a whole data set; "average" and "set" pool over its observations. Or your
            own `nn.Module` class: `Net(observations=m, noise=n, parameters=p)`, whose `forward(x, z)` takes
            and returns standardised values.
        widths: of the hidden layers.
        heads: `{name: widths}`, hidden layers for one parameter alone.
        activation: "silu", "relu" or "tanh".
        w1: the weight of the data's error. None balances it against the other, anew at every epoch.
        w2: the same for the parameters' error, or `{name: weight}`.
        scaled: robust units and clipped gradients; False is the paper's plain loss.
        ranges: `{name: (low, high)}` to simulate in. A pilot fit sets those left out.
        simulations: how many data sets; by default 20,000, and fewer if they are large.
        validation: the share of them held out.
        epochs: the most passes over them.
        patience: stop after this many epochs with no gain, and keep the best.
        batch: data sets in one step of Adam.
        rate: its learning rate.
        anneal: whether the rate decays along a cosine.
        seed: for the simulations, the first weights and the batches.
        checkpoints: a folder in which to keep, resume and reuse encoders.
        loss: your own `terms(x, x_hat, theta, theta_hat)`, which returns `{name: scalar}`. They are summed.
        focus: whether a second round trains on the observed data; "auto" is on when `refine` is 0.
        focus_steps: the batches of that round.

    Examples:
        >>> deepfid.Training("set", widths=(32, 32), ranges={"mu": (1, 4)}).record()["widths"]
        [32, 32]
    """

    encoder: str | NetworkClass = "dense"
    widths: Sequence[int] = (64, 64, 64)
    heads: Mapping[str, Sequence[int]] | None = None
    activation: str = "silu"
    w1: float | None = None
    w2: float | Mapping[str, float] | None = None
    scaled: bool = True
    ranges: Mapping[str, Sequence[float]] | None = None
    simulations: int | None = None
    validation: float = 0.2
    epochs: int = 20
    patience: int | None = 10
    batch: int = 256
    rate: float = 0.02
    anneal: bool = True
    seed: int = 0
    checkpoints: str | Path | None = None
    loss: LossTerms | None = None
    focus: bool | str = "auto"
    focus_steps: int = 3000

    def __post_init__(self) -> None:
        self._check_network()
        self._check_loss()
        self._check_schedule()
        for name, ends in _by_parameter("ranges", self.ranges).items():
            _check_range(name, ends)

    @property
    def layout(self) -> str:
        """How the encoder reads its inputs. A user's network gets them whole, as the dense one does."""
        return self.encoder if isinstance(self.encoder, str) else "dense"

    def record(self) -> dict[str, Any]:
        """Every setting that shapes the trained weights, as plain JSON. Code stands as its fingerprint."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "checkpoints"}
        return plain({name: identity(value) if callable(value) else value for name, value in values.items()})

    def first_round(self) -> dict[str, Any]:
        """The part of the record that shapes the weights before any focus."""
        unused = ("focus", "focus_steps", *(("loss",) if self.loss is None else ()))
        return {name: value for name, value in self.record().items() if name not in unused}

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse a setting given for a parameter that the model does not have."""
        for setting in ("heads", "w2", "ranges"):
            given = getattr(self, setting)
            for name in given if isinstance(given, Mapping) else ():
                if name not in names:
                    raise InputError(
                        f"The training's {setting} names {name!r}, which is not a free parameter.",
                        suggest(name, names),
                    )

    def _check_network(self) -> None:
        if not isinstance(self.encoder, str):
            check_class("encoder", self.encoder)
        elif self.encoder not in ENCODERS:
            raise InputError(f"There is no encoder {self.encoder!r}.", suggest(self.encoder, ENCODERS))
        if self.activation not in tuple(ACTIVATIONS):
            raise InputError(
                f"There is no activation {self.activation!r}.", suggest(self.activation, ACTIVATIONS)
            )
        _check_widths("widths", self.widths, least=1)
        for name, widths in _by_parameter("heads", self.heads).items():
            _check_widths(f"The head of {name}", widths, least=0)

    def _check_loss(self) -> None:
        if self.loss is not None and (isinstance(self.loss, type) or not callable(self.loss)):
            raise InputError(f"loss is {self.loss!r}.", "Give a function terms(x, x_hat, theta, theta_hat).")
        if self.loss is not None and (self.w1, self.w2) != (None, None):
            raise InputError("w1 and w2 weigh the built-in loss only.", "Weigh the terms in your own loss.")
        w2 = list(self.w2.values()) if isinstance(self.w2, Mapping) else [self.w2]
        for name, weight in [("w1", self.w1), *(("w2", weight) for weight in w2)]:
            if weight is not None and not (_is_number(weight) and weight >= 0):
                raise InputError(
                    f"{name} is {weight!r}.", "Give a weight of 0 or more, or none to balance it."
                )
        if self.w1 == 0 and w2 and all(weight == 0 for weight in w2):
            raise InputError("w1 and w2 are both 0, which leaves no loss.", "Make one of them positive.")

    def _check_schedule(self) -> None:
        if self.simulations is not None:
            whole_number("simulations", self.simulations, 20, 10_000_000)
        if self.patience is not None:
            whole_number("patience", self.patience, 1, 100_000)
        share("validation", self.validation)
        whole_number("epochs", self.epochs, 1, 100_000)
        whole_number("batch", self.batch, 1, 1_000_000)
        whole_number("The training's seed", self.seed, 0, 2**63 - 1)
        if not (_is_number(self.rate) and self.rate > 0):
            raise InputError(f"rate is {self.rate!r}.", "Give a positive learning rate, such as 0.01.")
        whole_number("focus_steps", self.focus_steps, 1, 10_000_000)
        if not (isinstance(self.focus, bool) or self.focus == "auto"):
            raise InputError(f"focus is {self.focus!r}.", "Give auto, true or false.")
        for name in ("scaled", "anneal"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} is {getattr(self, name)!r}.", "Give true or false.")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _by_parameter(setting: str, value: object) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{setting} is {value!r}.", "Give a mapping from parameter names.")
    return value or {}


def _check_widths(name: str, widths: object, least: int) -> None:
    if not isinstance(widths, list | tuple) or not least <= len(widths) <= MOST_LAYERS:
        raise InputError(f"{name} is {widths!r}.", f"Give a list of {least} to {MOST_LAYERS} layer widths.")
    for width in widths:
        whole_number("A layer's width", width, 1, MOST_WIDTH)


def _check_range(name: str, ends: object) -> None:
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2 and all(map(_is_number, ends))
    if not (is_pair and ends[0] < ends[1]):  # type: ignore[index]
        raise InputError(
            f"The training range of {name} is {ends!r}.", "Give two finite numbers, low then high."
        )
