from tests.support.api_client import refused_fields


def test_members_are_added_changed_and_removed_and_the_audit_log_says_by_whom(admin):
    ada = admin.post("/api/members", json={"email": "ada@example.test", "role": "admin"})
    bo = admin.post("/api/members", json={"email": "bo@example.test"}).json
    assert ada.status_code == 201
    assert len(ada.json["password"]) == 20

    changed = admin.patch(f"/api/members/{bo['id']}", json={"role": "operator"}).json
    assert (changed["email"], changed["role"]) == ("bo@example.test", "operator")
    assert admin.delete(f"/api/members/{bo['id']}").status_code == 204
    assert admin.delete(f"/api/members/{ada.json['id']}").status_code == 409

    (remaining,) = admin.get("/api/members").json["data"]
    assert set(remaining) == {"id", "email", "role", "createdAt"}
    (entry,) = admin.get("/api/audit-log?event=member_removed").json["data"]
    assert (entry["initiator"], entry["meta"]["email"]) == ("token:tests", "bo@example.test")
    assert ada.json["password"] not in admin.get("/api/audit-log").text


def test_a_malformed_email_is_named(admin):
    assert refused_fields(admin.post("/api/members", json={"email": "ada"})) == ["email"]
