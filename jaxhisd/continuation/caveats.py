"""What a diagram may lack, in words."""

from collections.abc import Iterable, Iterator

from jaxhisd.continuation.records import Sheet

_MOST_IDS = 10
_CUT_SHORT = {
    "max_seconds": "The time ran out, so branches may be missing; raise max_seconds.",
    "max_calls": "The calls ran out, so branches may be missing; raise max_calls.",
    "interrupted": "The run was interrupted, so branches may be missing.",
    "running": "The run has not ended, so branches may be missing; follow with this store again.",
}


def caveats(sheet: Sheet) -> Iterator[str]:
    about, ended = sheet.about, sheet.about.stopped == "exhausted"
    if about.stopped in _CUT_SHORT:
        yield _CUT_SHORT[about.stopped]
    failures = {"lost", "unfinished"} if ended else {"lost"}
    families: dict[str, list] = {"Branch": sheet.branches, "Cycle branch": sheet.cycles}
    for noun, branches in families.items():
        if lost := [str(i) for i, one in enumerate(branches) if failures & set(one.ends)]:
            lost[_MOST_IDS:] = ["..."] * (len(lost) > _MOST_IDS)
            yield f"{noun} {', '.join(lost)} could not be followed to its end."
    if about.skipped:
        yield (
            f"{len(about.skipped)} point(s) at {about.parameter} = {_listed(about.skipped)} could "
            "not be followed. A zero eigenvalue is the usual cause; declare any symmetry behind it."
        )
    elif not sheet.branches and ended and not about.proved:
        yield "No point was found; try another x0, or other values in explore_at."
    if about.barren:
        yield (
            f"Cycles may be missing at the Hopf point(s) at {about.parameter} = "
            f"{_listed(about.barren)}, where several pairs cross or no small orbit was found."
        )
    if about.unchecked:
        yield f"{about.unchecked} stored sample(s) were not checked again, to save calls."
    if about.unsearched and ended and sheet.branches:
        yield (
            f"An isola, which is a closed and detached branch, could have been missed if it spans "
            f"less than {about.unsearched:.3g} in {about.parameter}; give explore_at more values."
        )


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{p:.6g}" for p in sorted(set(values)))
