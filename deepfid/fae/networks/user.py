"""A user's own network: built from a seed, checked before training, and known again when a file is loaded.

A file holds weights and plain values, never code. So the user passes the class again on loading, and it must
reproduce what the trained network gave on a few fixed inputs.
"""

import copy
import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.base.errors import DeepfidError, InputError, ModelError, raise_if_memory
from deepfid.base.seeds import stream
from deepfid.fae.networks.fingerprint import fingerprint, unwrapped
from deepfid.fae.networks.seeding import seeded_torch

NetworkClass = Callable[..., nn.Module]  # a subclass of nn.Module, a `partial` of one, or a function

PROBE_ROWS = 7  # unlike the usual widths, so that a transposed output shows
TOLERANCE = 1e-3  # on standardised outputs: above float32's differences between machines, below any edit's


class NetworkClassError(InputError):
    """A whole file cannot be loaded, because its network's class was not passed, or another was."""


@dataclass(frozen=True)
class Interface:
    """What deepfid asks of a network: `Class(**sizes)`, whose `forward(*inputs)` gives (N, outputs)."""

    keyword: str  # by which the user passes the class, such as "encoder"
    sizes: dict[str, int]
    inputs: dict[str, int]  # each is float32, (N, width)
    outputs: int

    def __str__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.sizes.items())
        inputs = " and ".join(f"{name} (N, {width})" for name, width in self.inputs.items())
        return f"It is built with {sizes}. Its forward takes {inputs}, and returns (N, {self.outputs})."


class UserNetwork(nn.Module):
    """The user's module, whose failures and wrong shapes become errors that say what was expected."""

    def __init__(self, network_class: NetworkClass, interface: Interface, rng: np.random.Generator) -> None:
        super().__init__()
        self.name, self.arguments = name_of(network_class), _plain_arguments(network_class)
        self.network_class, self.interface = network_class, interface
        with seeded_torch(rng):
            with blaming(self._title, str(interface)):
                module = network_class(**interface.sizes)
            if not isinstance(module, nn.Module):
                raise ModelError(f"{self._title} gives a {type(module).__name__}.", "Subclass nn.Module.")
            self.module = module.float().cpu().eval()
            self._probe()  # A lazy layer draws its weights in its first call.

    def forward(self, *inputs: Tensor) -> Tensor:
        with blaming(self._title, str(self.interface)):
            outputs = self.module(*inputs)
        expected = (len(inputs[0]), self.interface.outputs)
        if not isinstance(outputs, Tensor) or outputs.shape != expected:
            cause = f"returned {described(outputs)} for N = {expected[0]}; expected shape {expected}"
            raise ModelError(f"{self._title} {cause}.", str(self.interface))
        return outputs.float()

    def check(self, *inputs: Tensor) -> None:
        """Refuse a network that cannot learn from these rows of its real inputs. It is left unchanged."""
        trial, inputs = copy.deepcopy(self), tuple(rows.detach() for rows in inputs)
        with seeded_torch(stream(0, "check"), inputs[0].device), torch.enable_grad():
            together, first_half = trial.eval()(*inputs), trial(*(rows.chunk(2)[0] for rows in inputs))
            in_training = trial.train()(*inputs)
        if not (together.isfinite().all() and in_training.isfinite().all()):
            raise ModelError(
                f"{self._title} returned NaN or infinity before any training.",
                "Its inputs are standardised, so half are negative: look for a log, a root or a division.",
            )
        if not _agree(first_half, together[: len(first_half)]):
            raise ModelError(
                f"{self._title} is random in eval mode, or its answer for one row depends on the others.",
                "Pass training=self.training to functional dropout, and batch_first=True to attention.",
            )
        trial._check_gradient(in_training)

    def record(self) -> dict[str, Any]:
        """The plain values that `restored` needs beside the weights."""
        outputs = copy.deepcopy(self).cpu().eval()._probe().tolist()
        interface = asdict(self.interface)
        return {"name": self.name, "arguments": self.arguments, "interface": interface, "outputs": outputs}

    @classmethod
    def restored(
        cls, network_class: NetworkClass | None, record: Mapping[str, Any], weights: Mapping[str, Tensor]
    ) -> "UserNetwork":
        """The trained network, frozen, from its `record` and its `state_dict`."""
        interface, name = Interface(**record["interface"]), record["name"]
        remedy = f"Pass the class as it was in training: load(path, {interface.keyword}={name})."
        if network_class is None:
            raise NetworkClassError(f"The file holds the weights of {name}, but no code.", remedy)
        check_class(interface.keyword, network_class)
        arguments = record["arguments"] | _plain_arguments(network_class)
        try:
            network = cls(partial(network_class, **arguments), interface, stream(0, "weights"))
            network.load_state_dict(weights)
        except (ModelError, RuntimeError) as error:
            raise_if_memory(error)
            cause = f"The stored weights of {name} do not fit {name_of(network_class)}: {_one_line(error)}"
            raise NetworkClassError(cause, remedy) from error
        if not _agree(network._probe(), torch.tensor(record["outputs"], dtype=torch.float32)):
            cause = f"With the stored weights, {network.name} does not give what {name} gave when trained."
            raise NetworkClassError(cause, remedy)
        return network.requires_grad_(False).eval()

    @property
    def _title(self) -> str:
        return f"The {self.interface.keyword} {self.name}"

    @torch.no_grad()
    def _probe(self) -> Tensor:
        rng = stream(0, "probe")
        inputs = [rng.standard_normal((PROBE_ROWS, width)) for width in self.interface.inputs.values()]
        return self(*(torch.from_numpy(values).float() for values in inputs)).nan_to_num()

    def _check_gradient(self, outputs: Tensor) -> None:
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        if not (weights and outputs.requires_grad):
            raise ModelError(
                f"{self._title} has no weights that its output depends on.",
                "Keep layers as attributes or in an nn.ModuleList, and do not detach the output.",
            )
        with blaming(self._title, "Avoid changing tensors in place."):
            gradients = torch.autograd.grad(
                outputs, weights, torch.ones_like(outputs), materialize_grads=True
            )
        if not all(gradient.isfinite().all() for gradient in gradients):
            raise ModelError(
                f"{self._title} has a gradient that is NaN or infinite before any training.",
                "Look for a root or a norm at zero, or a torch.where with a NaN in its other branch.",
            )


def check_class(keyword: str, given: object) -> None:
    """Refuse what cannot build a network, such as a network that is already built."""
    if isinstance(given, nn.Module) or not callable(given):
        kind = type(given).__name__
        remedy = (
            f"Pass a class, as in {keyword}=Net, or functools.partial(Net, depth=4) to give it arguments."
        )
        raise InputError(f"{keyword} is an instance of {kind}.", remedy)


def identity(code: Callable[..., Any]) -> dict[str, str]:
    """What stands for a user's class or function in a cache's key and in stored settings."""
    return {"name": name_of(code), "fingerprint": fingerprint(code)}


def name_of(code: Callable[..., Any]) -> str:
    inner = unwrapped(code)
    return str(getattr(inner, "__name__", type(inner).__name__))


def described(value: object) -> str:
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"


@contextmanager
def blaming(title: str, remedy: str) -> Iterator[None]:
    """Report a failure of the user's code as a `ModelError`, with the line at fault."""
    try:
        yield
    except DeepfidError:
        raise
    except Exception as error:
        raise_if_memory(error)
        libraries = (str(Path(torch.__file__).parent), str(Path(__file__).parents[2]))
        steps = traceback.extract_tb(error.__traceback__)
        users = [step for step in steps[2:] if not step.filename.startswith(libraries)]
        place = f" at line {users[-1].lineno} of {Path(users[-1].filename).name}" if users else ""
        raise ModelError(
            f"{title} raised {type(error).__name__}{place}: {_one_line(error)}", remedy
        ) from error


def _one_line(error: Exception) -> str:
    text = " ".join(getattr(error, "cause", str(error)).split())
    return f"{text[:300].rstrip('. ')}."


def _agree(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=TOLERANCE, atol=TOLERANCE)


def _plain_arguments(network_class: NetworkClass) -> dict[str, Any]:
    """Those keywords of a `partial` that a file can hold, so that loading needs only the class."""

    def is_plain(value: object) -> bool:
        if isinstance(value, list):
            return all(map(is_plain, value))
        return math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int | None)

    keywords = network_class.keywords if isinstance(network_class, partial) else {}
    return {name: value for name, value in keywords.items() if is_plain(value)}
