"""Doubts: reasons to distrust a result that was nevertheless produced."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager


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

    def __new__(cls, code: str, message: str, remedy: str) -> "Doubt":
        doubt = super().__new__(cls, f"[{code}] {message} {remedy}")
        doubt.code, doubt.message, doubt.remedy = code, message, remedy
        return doubt

    def __reduce__(self) -> tuple[type["Doubt"], tuple[str, str, str]]:
        return Doubt, (self.code, self.message, self.remedy)

    def to_dict(self) -> dict[str, str]:
        """The three fields, as run.json holds them."""
        return {"code": self.code, "message": self.message, "remedy": self.remedy}

    @classmethod
    def from_dict(cls, fields: Mapping[str, str]) -> "Doubt":
        """The inverse of `to_dict`."""
        return cls(fields["code"], fields["message"], fields["remedy"])


def announce(doubts: Iterable[Doubt]) -> None:
    """Log each doubt. With logging left unconfigured, Python prints them on standard error."""
    for doubt in doubts:
        logging.getLogger("deepfid").warning("Warning %s", doubt)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back `announce`, for a command that prints each warning once itself."""
    logger = logging.getLogger("deepfid")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
