"""Prints each figure as it is measured, as a row of a Markdown table."""

import operator
from collections.abc import Sequence

_COMPARISONS = {"at most": operator.le, "under": operator.lt, "at least": operator.ge}


def start_table() -> None:
    print("| Measure | Result | Target | Met |\n|---|---|---|---|", flush=True)


def report(name: str, value: float, unit: str, target: tuple[str, float] | None = None) -> None:
    """`target` is such as ("under", 100)."""
    goal = verdict = ""
    if target:
        comparison, bound = target
        goal = f"{comparison} {bound:g} {unit}"
        verdict = "yes" if _COMPARISONS[comparison](value, bound) else "**no**"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"| {name} | {shown} {unit} | {goal} | {verdict} |", flush=True)


def p95_ms(seconds: Sequence[float]) -> float:
    return sorted(seconds)[int(len(seconds) * 0.95)] * 1000
