"""Names for quantities in a format that reserves some names, or forbids some signs."""

from collections.abc import Collection, Sequence


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """Append underscores until the name is not `taken`."""
    while wanted in taken:
        wanted += "_"
    return wanted


def distinct_names(names: Sequence[str]) -> list[str]:
    """Make repeated names distinct by appending underscores. The first of each stays as it is."""
    taken = set(names)
    distinct: dict[str, None] = {}
    for name in names:
        chosen = unused_name(name, taken) if name in distinct else name
        distinct[chosen] = None
        taken.add(chosen)
    return list(distinct)
