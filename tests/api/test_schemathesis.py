"""Generated requests, well-formed and not, against the OpenAPI document."""

import re

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from pydantic.alias_generators import to_camel
from schemathesis import GenerationMode
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tests.support.populated import populate

EXAMPLES = 6
# No 500 is documented, so the first of these refuses one.
CONFORMANCE = [status_code_conformance, content_type_conformance, response_schema_conformance]
ENDLESS = {"GET /sync/v1/events"}
STORES_AN_ADDRESS = re.compile(
    r"(POST|PATCH|PUT) /api/(connectors|subscriptions|alert[\w-]*)(/\{\w+\})?$"
)


def in_safe_order(operation):
    """A generated address must never be called. No worker runs here, so only a request could do
    that: the routes that store an address therefore come after all others but the deletes."""
    deletes = operation.method.upper() == "DELETE"
    return deletes, bool(STORES_AN_ADDRESS.match(operation.label)), -operation.path.count("/")


def exercise(operation, workspace, statuses):
    known = {to_camel(k): str(v) for k, v in workspace.values_for(operation.path).items()}
    token = {"Authorization": workspace.admin.environ_base["HTTP_AUTHORIZATION"]}

    def send(case, real_ids):
        if real_ids:
            case.path_parameters = {name: known[name] for name in case.path_parameters or ()}
            case.query = {**(case.query or {}), **workspace.query_for(operation.path)}
        answer = case.call(headers=token)
        case.validate_response(answer, checks=CONFORMANCE)
        statuses.add(answer.status_code)

    @seed(9)
    @settings(
        max_examples=EXAMPLES,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(data=st.data())
    def generate(data):
        for mode in GenerationMode:
            if mode is GenerationMode.POSITIVE or takes_input(operation):
                case = data.draw(operation.as_strategy(generation_mode=mode))
                send(case, real_ids=False)
                send(case, real_ids=True)

    generate()


def takes_input(operation):
    return bool(len(operation.query) or len(operation.body))


@pytest.mark.environment(SYNCSTEAD_TRIGGER_WAIT_SECONDS="0")
def test_no_generated_request_gets_a_500_or_an_answer_that_the_document_denies(app, upstream):
    workspace = populate(app, "owner", upstream)
    schema = schemathesis.openapi.from_wsgi("/api/openapi.json", app)
    schema.validate()
    schema.config.generation.update(with_security_parameters=False)
    operations = sorted((result.ok() for result in schema.get_all_operations()), key=in_safe_order)
    statuses = {operation.label: set() for operation in operations}

    for operation in operations:
        if operation.label not in ENDLESS:
            exercise(operation, workspace, statuses[operation.label])

    succeeded = [label for label, seen in statuses.items() if any(s < 300 for s in seen)]
    assert len(succeeded) > len(operations) * 2 / 3
