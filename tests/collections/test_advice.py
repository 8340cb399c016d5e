"""No failure can lack a cause, a next step and a place."""

import ast
from pathlib import Path
from typing import get_args

import app
from app.collections.advice import ADVICE, Cause, cause_of
from app.collections.models import Run
from app.core.errors import SyncsteadError
from app.upstreams.errors import PermanentUpstreamError, UpstreamError

SOURCE = Path(app.__file__).parent
GENERAL = (UpstreamError, PermanentUpstreamError)


def family_of(kind):
    return {kind, *(member for child in kind.__subclasses__() for member in family_of(child))}


def test_every_cause_has_advice_and_is_documented():
    causes = {cause for literal in get_args(Cause) for cause in get_args(literal)}
    docs = (SOURCE.parent / "docs/syncing.md").read_text()

    assert causes == set(ADVICE)
    for cause, advice in ADVICE.items():
        assert advice.summary.endswith("."), cause
        assert advice.next_step.endswith("."), cause
        assert f"`{cause}`" in docs


def test_every_class_of_upstream_error_has_a_cause_of_its_own():
    kinds = {kind for kind in family_of(UpstreamError) if kind.__module__.startswith("app.upstr")}

    assert len(kinds) > 10
    for kind in kinds - set(GENERAL):
        assert kind.cause in ADVICE.keys() - {"upstream_failed"}, kind


def test_whoever_raises_a_general_error_names_the_cause():
    calls = [
        (f"{path}:{node.lineno}", node)
        for folder in ("upstreams", "runs")
        for path in (SOURCE / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in [kind.__name__ for kind in GENERAL]
    ]

    assert len(calls) > 50
    assert [place for place, call in calls if "cause" not in [k.arg for k in call.keywords]] == []


def test_a_run_with_only_a_code_has_advice_too():
    of_upstreams = {kind.code for kind in family_of(UpstreamError)}
    for code in {*of_upstreams, "lease_expired", "database_unavailable", "wrong_secret_key"}:
        assert cause_of(Run(error_code=code)) == code
    for kind in family_of(SyncsteadError):
        assert cause_of(Run(error_code=kind.code, error_cause="of_a_newer_release")) in ADVICE
