"""An alert about a failed run says what to do."""


def test_a_failure_is_announced_with_its_next_step(app, mirror, upstream, receiver):
    receiver.subscribe()
    upstream.fail(404)
    mirror.sync()

    [alert] = receiver.news(app)

    data = alert["data"]
    assert (data["errorCode"], data["advice"]["cause"]) == ("upstream_failed", "address_not_found")
    assert data["message"].endswith(f"Next step: {data['advice']['nextStep']}")
