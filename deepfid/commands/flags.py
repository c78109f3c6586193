"""Adding flags to a command, and reading their values."""

import math
import re
import unicodedata
from argparse import ArgumentTypeError
from collections import Counter
from collections.abc import Callable
from typing import Any

from deepfid.base.errors import InputError

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


def adder(group: Any) -> Callable[..., None]:
    """A function that adds an option to the group: its flag, the type and name of its value, and its help."""

    def add(flag: str, kind: Callable | None, value: str | None, words: str, **settings: Any) -> None:
        typed = {"action": "store_true"} if kind is None else {"type": kind, "metavar": value}
        group.add_argument(flag, help=words, **typed, **settings)

    return add


def refuse_repeats(pairs: list[tuple[str, Any]], where: str) -> None:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise InputError(f"{name!r} is given {count} times in {where}.", "Give it once.")


def as_calibrate(text: str) -> bool | str | list[str]:
    choices: dict[str, bool | str] = {"auto": "auto", "true": True, "yes": True, "false": False, "no": False}
    if text.casefold() in choices:
        return choices[text.casefold()]
    # A comma within brackets is part of a label.
    names = [as_name(name) for name in re.findall(r"(?:\[[^\]]*\]|[^,])+", text)]
    if not (names and all(names)):
        raise ArgumentTypeError(f"{text!r} is not auto, true, false or names such as b,ratio")
    return names


def as_yes_or_no(text: str) -> bool:
    if not isinstance(answer := as_calibrate(text), bool):
        raise ArgumentTypeError(f"{text!r} is not true or false")
    return answer


def as_factors(text: str) -> tuple[list[str], list[str]]:
    """As emmeans has it: the factors that are compared, and after a bar those to hold. Commas part each."""
    compared, _, held = text.partition("|")
    return [as_name(name) for name in compared.split(",")], [
        as_name(name) for name in held.split(",") if held
    ]


def as_text(text: str) -> str:
    """Under an ASCII locale, Python hands over the bytes of an accent undecoded."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def as_name(text: str) -> str:
    """A name as a formula or a header would give it."""
    return unicodedata.normalize("NFC", " ".join(as_text(text).strip("`").split()))


def as_named(text: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE; put FILE first, and no spaces around =")
    return as_name(name), as_text(value)


def as_named_list(text: str) -> tuple[str, list[str]]:
    name, value = as_named(text)
    return name, [as_name(part) for part in value.split(",")]


def as_number(text: str) -> float:
    value = as_number_or_name(text)
    if isinstance(value, str) or math.isnan(value):
        raise ArgumentTypeError(f"{text!r} is not a number; use a decimal point, and spaces between entries")
    return value


def as_number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return as_name(text)


def as_named_number(text: str) -> tuple[str, float]:
    name, value = as_named(text)
    return name, as_number(value)


def as_named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, value = as_named(text)
    if ":" not in value:
        raise ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH; either end may be left empty")
    return name, as_range(value)


def as_range(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise ArgumentTypeError(f"{text!r} is not LOW:HIGH; either end may be left empty")
    return as_number(low or "-inf"), as_number(high or "inf")


def as_readings(text: str) -> tuple[str, list[str]]:
    """A name, or "", and the replicates. Only a name takes commas, so that 0,5 is not two readings."""
    text = as_text(text).strip()
    name, values = ("", [text]) if text.startswith(tuple("<>")) or "=" not in text else as_named_list(text)
    for value in values:
        as_number(value.lstrip("<>=≤≥"))
    return name, values
