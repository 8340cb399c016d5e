from tests.support.runs import all_runs


def test_a_workers_lines_are_json_with_the_runs_id_and_without_the_credential(
    mirror, upstream, processes, environment
):
    upstream.add_users(2)
    echo = {"error": f"token {upstream.token} is not known\nhere"}
    upstream.reply(echo, 401, resource_type="group")
    run_ids = [str(mirror.trigger(resource_type)) for resource_type in ("group", "user")]
    worker = processes.worker()

    processes.wait_until(lambda: all_runs(status="success"))
    worker.stop()

    failed, synced = worker.log_lines()
    assert len(worker.log.splitlines()) == 2
    assert [failed["run_id"], synced["run_id"]] == run_ids
    assert (failed["level"], synced["message"]) == ("warning", "Synced user: 2 added")
    assert "is not known" in failed["message"]
    assert upstream.token not in worker.log
    assert environment["SECRET_KEY"] not in worker.log
