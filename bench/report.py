"""Prints figures as rows of a Markdown table."""

import operator
import statistics
from collections.abc import Sequence
from typing import NamedTuple

_COMPARISONS = {"at most": operator.le, "under": operator.lt, "at least": operator.ge}

# Such as ("under", 100).
Target = tuple[str, float]


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    target: Target | None = None


def start_table() -> None:
    print("| Measure | Result | Target | Met |\n|---|---|---|---|", flush=True)


def report(name: str, value: float, unit: str, target: Target | None = None) -> None:
    _print_row(Figure(name, value, unit, target), spread="")


def report_absence(name: str, reason: str) -> None:
    print(f"| {name} | Not measured: {reason} | | |", flush=True)


def report_medians(rounds: Sequence[Sequence[Figure]]) -> None:
    """Each round holds the same figures. A target is judged by the median."""
    for figures in zip(*rounds, strict=True):
        values = [figure.value for figure in figures]
        spread = f" ({_shown(min(values))} to {_shown(max(values))})" if len(values) > 1 else ""
        _print_row(figures[0]._replace(value=statistics.median(values)), spread)


def p95_ms(seconds: Sequence[float]) -> float:
    return percentile_ms(seconds, 95)


def percentile_ms(seconds: Sequence[float], percent: int) -> float:
    return sorted(seconds)[len(seconds) * percent // 100] * 1000


def _print_row(figure: Figure, spread: str) -> None:
    goal = verdict = ""
    if figure.target:
        comparison, bound = figure.target
        goal = f"{comparison} {bound:g} {figure.unit}"
        verdict = "yes" if _COMPARISONS[comparison](figure.value, bound) else "**no**"
    result = f"{_shown(figure.value)} {figure.unit}{spread}"
    print(f"| {figure.name} | {result} | {goal} | {verdict} |", flush=True)


def _shown(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
