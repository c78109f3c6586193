"""Hundreds of quantities: which to show one by one, and which only together."""

import re
from collections.abc import Iterable

CROWD = 20  # quantities: more panels than this are not read
_STEM = re.compile(r"(.+?)(?:\[.*\]|_?\d+)", re.DOTALL)


def crowds(names: Iterable[str]) -> tuple[dict[str, list[str]], list[str]]:
    """The large sets of names by their stem, as b for b[0], b[1], ... or b1, b2, ..., and the other names."""
    stems = {name: found[1] if (found := _STEM.fullmatch(name)) else None for name in names}
    sets: dict[str, list[str]] = {}
    for name, stem in stems.items():
        if stem is not None:
            sets.setdefault(stem, []).append(name)
    large = {stem: own for stem, own in sets.items() if len(own) > CROWD}
    return large, [name for name, stem in stems.items() if stem not in large]


def foremost(names: Iterable[str]) -> list[str]:
    """At most `CROWD` names, in order. Those that stand alone, such as sigma, are kept before a set's."""
    names = list(names)
    kept = set(list(dict.fromkeys([*crowds(names)[1], *names]))[:CROWD])
    return [name for name in names if name in kept]
