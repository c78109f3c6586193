"""Hundreds of quantities: which to show one by one, and which only together."""

import re
from collections.abc import Iterable

MOST_SHOWN = 20  # quantities: more panels than this are not read
_STEM = re.compile(r"(.+?)(?:\[.*\]|_?\d+)", re.DOTALL)


def indexed_sets(names: Iterable[str]) -> tuple[dict[str, list[str]], list[str]]:
    """The sets of more than `MOST_SHOWN` indexed names, by their stem, and all the other names.

    The stem of b[0], b[1], ... or of b1, b2, ... is b.
    """
    stems = {name: match[1] if (match := _STEM.fullmatch(name)) else None for name in names}
    sets: dict[str, list[str]] = {}
    for name, stem in stems.items():
        if stem is not None:
            sets.setdefault(stem, []).append(name)
    large = {stem: members for stem, members in sets.items() if len(members) > MOST_SHOWN}
    return large, [name for name, stem in stems.items() if stem not in large]


def names_to_show(names: Iterable[str]) -> list[str]:
    """At most `MOST_SHOWN` names, in order. Single ones, such as sigma, are kept before indexed ones."""
    names = list(names)
    _, single = indexed_sets(names)
    by_priority = list(dict.fromkeys([*single, *names]))
    kept = set(by_priority[:MOST_SHOWN])
    return [name for name in names if name in kept]
