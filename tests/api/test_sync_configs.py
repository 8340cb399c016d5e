import pytest

from tests.support.api_client import listed, refused_fields, sync

USERS = "/api/connectors/hr/sync-config/user"

pytestmark = pytest.mark.usefixtures("hr")


def test_a_new_config_has_the_defaults_and_a_queued_first_run(admin):
    config = admin.put(USERS, json={}).json

    assert config["removalGuard"] == {"maxPercent": 20, "minCount": 10, "maxCount": None}
    assert (config["strategy"], config["pageSize"], config["filterRules"]) == ("full", 500, {})
    assert (config["lastSyncStatus"], config["freshness"]["level"]) == ("idle", "never")
    assert listed(admin.get("/api/connectors/hr/runs?status=queued"), "trigger") == ["connect"]
    assert listed(admin.get("/api/connectors/hr/sync-config"), "id") == [config["id"]]


def test_a_field_left_out_keeps_its_value_and_null_clears_it(admin):
    scheduled = admin.put(USERS, json={"cronSchedule": "0 * * * *", "pageSize": 7}).json
    assert admin.put(USERS, json={"staleRetention": "1d"}).json["nextSyncAt"] is not None

    cleared = admin.put(USERS, json={"cronSchedule": None, "removalGuard": None}).json

    assert scheduled["nextSyncAt"].endswith(":00:00Z")
    assert (cleared["pageSize"], cleared["nextSyncAt"], cleared["removalGuard"]) == (7, None, None)


def test_what_a_get_gave_can_be_edited_and_sent_back(admin):
    admin.put(USERS, json={"filterRules": {"maxRecords": 3}})
    saved = admin.put(USERS, json={**admin.get(USERS).json, "pageSize": 9}).json
    assert (saved["pageSize"], saved["filterRules"]) == (9, {"maxRecords": 3})


def test_a_bad_config_is_refused_by_field_and_saves_nothing(admin):
    def refused(path=USERS, **fields):
        return refused_fields(admin.put(path, json=fields))

    assert refused(cronSchedule="0 0 31 2 *", timezone="Mars") == ["cronSchedule", "timezone"]
    assert refused(filterRules={"colour": 1}, colour=1) == ["colour", "filterRules.colour"]
    assert refused(filterRules={"groupIds": ["g-1"]}) == ["filterRules.groupIds"]
    assert refused("/api/connectors/hr/sync-config/Not-A-Type") == ["resourceType"]
    assert admin.get(USERS).status_code == admin.get(f"{USERS}/status").status_code == 404


def test_deleting_a_config_keeps_the_resources(admin, upstream):
    upstream.add_users(2)
    run = sync(admin, "hr")
    status = admin.get(f"{USERS}/status").json
    assert (status["lastSyncStatus"], status["lastSyncStats"]) == ("success", run["stats"])

    assert admin.delete(USERS).status_code == 204

    assert admin.get(USERS).status_code == 404
    assert listed(admin.get("/api/connectors/hr/resources")) == ["u-1", "u-2"]


@pytest.mark.parametrize(("decision", "stale"), [("approve", ["u-1", "u-2"]), ("dismiss", [])])
def test_held_removals_wait_for_a_decision(admin, upstream, decision, stale):
    upstream.add_users(2)
    sync(admin, "hr")
    upstream.remove("user", "u-1", "u-2")
    sync(admin, "hr")
    assert listed(admin.get(f"{USERS}/hold")) == ["u-1", "u-2"]
    assert admin.get(USERS).json["heldRemovals"] == 2

    assert admin.post(f"{USERS}/hold/{decision}").status_code == 200

    assert listed(admin.get(f"{USERS}/hold")) == []
    assert listed(admin.get("/api/connectors/hr/resources?stale=true")) == stale
