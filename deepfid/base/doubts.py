"""Doubts: reasons to distrust a result that was nevertheless produced."""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from deepfid.base.errors import DeepfidError
from deepfid.base.spelling import respell

_REMEMBERED = 100  # the most warnings kept in _SHOWN
_SHOWN: dict[str, None] = {}  # the latest warnings that reached the console, oldest first


class Doubt(str):
    """A warning with a stable `code`, a plain `message` and a `remedy`. It reads as one string.

    Examples:
        >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=500)
        >>> fit.warnings_at(0.9999)[-1].code
        'level-too-high'
    """

    code: str
    message: str
    remedy: str
    about: tuple[str, ...]  # the parameters whose draws alone it concerns; not stored

    def __new__(cls, code: str, message: str, remedy: str, about: Iterable[str] = ()) -> "Doubt":
        message, remedy = respell(message), respell(remedy)
        doubt = super().__new__(cls, f"[{code}] {message} {remedy}")
        doubt.code, doubt.message, doubt.remedy, doubt.about = code, message, remedy, tuple(about)
        return doubt

    def __reduce__(self) -> tuple[type["Doubt"], tuple[object, ...]]:
        return Doubt, (self.code, self.message, self.remedy, self.about)

    def to_dict(self) -> dict[str, str]:
        """The three fields, as run.json holds them."""
        return {"code": self.code, "message": self.message, "remedy": self.remedy}

    @classmethod
    def from_dict(cls, fields: Mapping[str, str]) -> "Doubt":
        """The inverse of `to_dict`."""
        return cls(fields["code"], fields["message"], fields["remedy"])


def with_likely_cause(error: DeepfidError, doubt: Doubt) -> DeepfidError:
    """The error of a fit, opened by a doubt about the data that may explain it."""
    return type(error)(f"{doubt.message} {error.cause}", f"{doubt.remedy} {error.remedy}")


def announce(doubts: Iterable[Doubt]) -> None:
    """Log each doubt. With logging left unconfigured, Python prints them on standard error."""
    logger = logging.getLogger("deepfid")
    for doubt in doubts:
        logger.warning("Warning %s", doubt)
        _SHOWN.pop(doubt, None)
        if _reaches_console(logger):
            _SHOWN[str(doubt)] = None
    for old in list(_SHOWN)[:-_REMEMBERED]:
        _SHOWN.pop(old, None)


def without_repeats(doubts: Sequence[Doubt]) -> tuple[list[Doubt], list[str]]:
    """For printing a result: the doubts that the console has not shown, and a line that counts any others."""
    new = [doubt for doubt in doubts if doubt not in _SHOWN]
    shown = len(doubts) - len(new)
    counted = "1 warning" if shown == 1 else f"{shown} warnings"
    return new, [f"This result has {counted}, shown earlier and kept in .warnings."] if shown else []


def _reaches_console(logger: logging.Logger) -> bool:
    if not logger.isEnabledFor(logging.WARNING) or logger.filters:
        return False
    handlers = [*logger.handlers, *(logging.root.handlers if logger.propagate else [])]
    return any(
        getattr(handler, "stream", None) in (sys.stderr, sys.stdout)
        and handler.level <= logging.WARNING
        and not handler.filters
        for handler in handlers or filter(None, [logging.lastResort])
    )


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back `announce`, for a command that prints each warning once itself."""
    logger = logging.getLogger("deepfid")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
