"""The warnings and notes of many fits: gathered for people, and listed by group for programs."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import pandas as pd

from deepfid.base.doubts import Doubt

TABLE = "group_warnings.csv"
FAILED = "group-failed"
_MOST_QUOTED = 3  # fits: up to this many with a doubt of one code are each quoted in full
_MOST_NAMED = 6  # fits: more names are not read, and are counted
_MOST_NOTES = 8  # kinds of note
_WHERE = f"All are in {TABLE}, or warning_table() in Python."
_FAILURE = re.compile(r"(Group (.*?) has no result\.) (.*)", re.DOTALL)
_PARTICULARS = re.compile(r"'[^']*'|\d[\d.,e+\- ]*")  # quoted names and numbers

Cases = Sequence[tuple[str, Doubt]]
Remark = TypeVar("Remark", Doubt, str)


class Labelled(Doubt):
    """A doubt that stands for `cases`: a label, and the doubt as that fit raised it."""

    kind: str  # of label: Group or Method
    cases: Cases
    shared: bool  # by all fits, so that it names none


def _standing_for(kind: str, cases: Cases, subject: str | None) -> Labelled:
    first = cases[0][1]
    message = first.message if subject is None else f"{subject} {first.message}"
    doubt = Labelled(first.code, message, first.remedy)
    assert isinstance(doubt, Labelled)
    doubt.kind, doubt.cases, doubt.shared = kind, cases, subject is None
    return doubt


def about(kind: str, label: str, doubt: Doubt) -> Doubt:
    """The same doubt, saying first which fit it is about."""
    return _standing_for(kind, [(label, doubt)], f"{kind} {label}:")


def labelled_failures(failures: Iterable[Doubt]) -> list[Doubt]:
    """The doubts that take the place of a group's fit, whose messages name the group."""
    doubts: list[Doubt] = []
    for doubt in failures:
        if match := _FAILURE.fullmatch(doubt.message):
            subject, group, cause = match.groups()
            doubts.append(_standing_for("Group", [(group, Doubt(doubt.code, cause, doubt.remedy))], subject))
        else:
            doubts.append(doubt)
    return doubts


def labelled_doubts(kind: str, raised: Mapping[str, Sequence[Doubt]]) -> list[Doubt]:
    """The doubts of all fits, by label. One that they all share is given once; any other names its fit.

    Of many fits with doubts of one code, the first is quoted and the rest are named, so that a rare doubt
    is not buried under a common one.
    """
    shared = _shared(raised)
    by_code: dict[str, list[tuple[str, Doubt]]] = {}
    for label, fit_doubts in raised.items():
        for doubt in fit_doubts:
            if doubt not in shared:
                by_code.setdefault(doubt.code, []).append((label, doubt))
    doubts: list[Doubt] = [
        _standing_for(kind, [(label, doubt) for label in raised], None) for doubt in shared
    ]
    for cases in by_code.values():
        labels = list(dict.fromkeys(label for label, _ in cases))
        if len(labels) <= _MOST_QUOTED:
            doubts += [about(kind, label, doubt) for label, doubt in cases]
        else:
            subject = f"{kind}s {', '.join(labels)} each have such a warning. In {kind.lower()} {labels[0]}:"
            doubts.append(_standing_for(kind, cases, subject))
    return doubts


def condensed(doubts: Sequence[Doubt]) -> list[Doubt]:
    """The same doubts as people read them: those of one code in many groups become one, with a count."""
    by_code: dict[str, list[tuple[str, Doubt]]] = {}
    for doubt in doubts:
        if _names_groups(doubt):
            by_code.setdefault(doubt.code, []).extend(_cases(doubt))
    counted = {code: _counted(cases) for code, cases in by_code.items()}
    brief = [(counted[doubt.code] or doubt) if _names_groups(doubt) else doubt for doubt in doubts]
    return list(dict.fromkeys(brief))


def _counted(cases: Cases) -> Doubt | None:
    """One doubt for all the cases, or None if their groups are few enough to name."""
    labels = list(dict.fromkeys(label for label, _ in cases))
    if len(labels) <= _MOST_NAMED:
        return None
    # One code may have several causes, which differ in their remedies. The commonest is quoted.
    ((usual, _),) = Counter(doubt.remedy for _, doubt in cases).most_common(1)
    label, quoted = next(case for case in cases if case[1].remedy == usual)
    what = "no result" if quoted.code == FAILED else "such a warning"
    subject = f"{len(labels):,} groups have {what} ({_first_few(labels)}). In group {label}:"
    return Doubt(quoted.code, f"{subject} {quoted.message}", f"{quoted.remedy} {_WHERE}")


def group_doubts(doubts: Iterable[Doubt]) -> dict[str, list[Doubt]]:
    """The inverse of gathering: by group, the doubts as it raised them."""
    by_group: dict[str, list[Doubt]] = {}
    for doubt in doubts:
        for group, raised in _cases(doubt):
            by_group.setdefault(group, []).append(raised)
    return by_group


def warning_table(doubts: Iterable[Doubt], notes: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """A row for each doubt of each group, then for each note that not all groups share."""
    rows, shared = [], _shared(notes)
    for group, raised in group_doubts(doubts).items():
        rows += [(group, doubt.code, doubt.message, doubt.remedy) for doubt in raised]
    for group, group_notes in notes.items():
        rows += [(group, "note", note, "") for note in group_notes if note not in shared]
    return pd.DataFrame(rows, columns=["group", "code", "message", "remedy"])


def gathered_notes(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Notes by group as a few lines. Those that differ only in numbers and quoted names are one kind."""
    shared, kinds = _shared(notes), dict[str, list[tuple[str, str]]]()
    for group, group_notes in notes.items():
        for note in group_notes:
            if note not in shared:
                kinds.setdefault(_PARTICULARS.sub("", note), []).append((group, note))
    lines, ordered = list(shared), sorted(kinds.values(), key=len, reverse=True)
    for cases in ordered[:_MOST_NOTES]:
        groups, (group, note) = list(dict.fromkeys(group for group, _ in cases)), cases[0]
        if len(groups) <= _MOST_NAMED:
            lines += [f"Group {group}: {note}" for group, note in cases]
        else:
            subject = f"{len(groups):,} groups have such a note ({_first_few(groups)})."
            lines.append(f"{subject} In group {group}: {note} {_WHERE}")
    if left := sum(map(len, ordered[_MOST_NOTES:])):
        lines.append(f"There are {left:,} further notes. {_WHERE}")
    return lines


def _shared(by_label: Mapping[str, Sequence[Remark]]) -> list[Remark]:
    """The doubts or notes that every fit has."""
    first = next(iter(by_label.values()), ())
    return [remark for remark in first if all(remark in remarks for remarks in by_label.values())]


def _first_few(labels: Sequence[str]) -> str:
    return ", ".join([*labels[:_MOST_QUOTED], "..."])


def _cases(doubt: Doubt) -> Cases:
    return doubt.cases if isinstance(doubt, Labelled) and doubt.kind == "Group" else ()


def _names_groups(doubt: Doubt) -> bool:
    return isinstance(doubt, Labelled) and doubt.kind == "Group" and not doubt.shared
