"""Names for quantities in a format that reserves some names, or forbids some signs."""

from collections.abc import Collection, Sequence


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """The name, with as many underscores after it as set it apart."""
    while wanted in taken:
        wanted += "_"
    return wanted


def distinct_names(names: Sequence[str]) -> list[str]:
    """The first to have a name keeps it."""
    taken = set(names)
    distinct: dict[str, None] = {}
    for name in names:
        chosen = unused_name(name, taken) if name in distinct else name
        distinct[chosen] = None
        taken.add(chosen)
    return list(distinct)
