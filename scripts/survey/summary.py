"""The survey's findings, as text."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from scripts.survey import judging, trial
from scripts.survey.trial import Outcome

FATAL = (trial.CRASH, judging.ABSURD)
SLOWEST, BEARABLE = 5, 10  # problems that are listed, and seconds


def has_failed(outcomes: Sequence[Outcome]) -> bool:
    return any(flag in FATAL for outcome in outcomes for flag, _ in outcome.flags)


def summary_lines(outcomes: Sequence[Outcome], reproducer: Callable[[int], str]) -> Iterator[str]:
    def case(outcome: Outcome, particulars: str) -> str:
        return f"  {reproducer(outcome.number)}  # {outcome.problem}: {particulars}"

    flagged = Counter(flag for outcome in outcomes for flag in dict(outcome.flags))
    for flag in flagged:
        yield f"{flag}:"
        yield from (case(one, dict(one.flags)[flag]) for one in outcomes if flag in dict(one.flags))
    sound = [outcome for outcome in outcomes if outcome.well_determined]
    yield "well determined, and warned:"
    yield from (case(outcome, ", ".join(outcome.warnings)) for outcome in sound if outcome.warnings)
    yield "slowest:"
    slowest = sorted(outcomes, key=lambda outcome: -outcome.seconds)
    yield from (case(outcome, f"{outcome.seconds:.0f} s") for outcome in slowest[:SLOWEST])
    yield ""
    yield from _by_kind(outcomes)
    yield ""
    commands, reseeded = sum(one.by_command for one in outcomes), sum(one.reseeded for one in outcomes)
    yield f"{len(outcomes)} problems; {commands} also by the command, and {reseeded} with a second seed."
    yield "; ".join(f"{flag}: {flagged[flag]}" for flag in dict.fromkeys([*FATAL, *flagged])) + "."
    warned = sum(bool(outcome.warnings) for outcome in sound)
    yield f"{warned} of {len(sound)} well-determined problems warned ({warned / max(len(sound), 1):.1%})."
    quick = sum(outcome.seconds < BEARABLE for outcome in outcomes) / len(outcomes)
    most = max(outcome.megabytes for outcome in outcomes)
    yield f"{quick:.0%} took under {BEARABLE} CPU seconds. The most memory was {most:,.0f} MB."


def _by_kind(outcomes: Sequence[Outcome]) -> Iterator[str]:
    yield f"{'kind':<16}{'problems':>9}{'90% intervals':>15}{'too low':>9}{'too high':>10}{'mean s':>8}"
    for kind in sorted({outcome.kind for outcome in outcomes}):
        some = [outcome for outcome in outcomes if outcome.kind == kind]
        misses = [side for outcome in some for side in outcome.misses]
        low, high = (misses.count(side) / max(len(misses), 1) for side in (-1, 1))
        seconds = sum(outcome.seconds for outcome in some) / len(some)
        yield f"{kind:<16}{len(some):>9}{len(misses):>15}{low:>9.1%}{high:>10.1%}{seconds:>8.1f}"
