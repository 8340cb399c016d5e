from datetime import timedelta

import pytest

from app.collections.filters import FilterRules, try_on_mirror
from app.core.clock import now
from app.core.errors import Invalid
from tests.support.faulty_upstream import group, user

LONG_AGO = now() - timedelta(days=1)


def named(*names):
    return [{"externalId": name, "displayName": name} for name in names]


@pytest.mark.parametrize(
    ("pattern", "kept"),
    [
        ("proj-*", {"proj-a", "PROJ-BC", "proj-[x]"}),
        ("proj-?", {"proj-a"}),
        ("proj-[x]", {"proj-[x]"}),
        ("proj.a", set()),
        ("*équipe", {"ÉQUIPE"}),
        ("*a" * 100 + "b", set()),
    ],
    ids=lambda value: value[:10] if isinstance(value, str) else "",
)
def test_a_name_pattern_is_a_glob_on_the_whole_name(mirror, upstream, pattern, kept):
    upstream.put("group", *named("proj-a", "PROJ-BC", "proj-[x]", "my proj-a", "ÉQUIPE", "a" * 500))
    mirror.configure("group", filterRules={"groupNamePattern": pattern})

    assert mirror.sync("group").stats["filtered"] == 6 - len(kept)
    assert mirror.live_ids("group") == kept


def test_rules_combine_with_and_and_an_empty_list_is_no_rule(mirror, upstream):
    upstream.put("group", *named("a1", "a2", "b1"))
    mirror.configure("group", filterRules={"groupNamePattern": "a*", "groupIds": ["a1", "b1"]})
    mirror.sync("group")
    assert mirror.live_ids("group") == {"a1"}

    mirror.configure("group", filterRules={"groupIds": []})
    mirror.sync("group")
    assert mirror.live_ids("group") == {"a1", "a2", "b1"}


def test_an_email_domain_must_match_exactly(mirror, upstream):
    emails = ["a@Example.COM", "b@sub.example.com", "c@notexample.com", "example.com", None]
    upstream.put("user", *(user(n) | {"email": email} for n, email in enumerate(emails)))
    mirror.configure(filterRules={"emailDomains": ["EXAMPLE.com"]})
    mirror.sync()

    assert mirror.live_ids() == {"u-0"}


@pytest.mark.parametrize(
    ("resource_type", "rules", "field"),
    [
        ("user", {"groupIds": ["g-1"]}, "filterRules.groupIds"),
        ("role", {"emailDomains": ["example.com"]}, "filterRules.emailDomains"),
        ("user", {"department": "x"}, "filterRules.department"),
        ("user", {"maxRecords": 0}, "filterRules.maxRecords"),
        ("user", {"emailDomains": ["*.example.com"]}, "filterRules.emailDomains.0"),
    ],
)
def test_an_unknown_or_misplaced_rule_is_refused(mirror, resource_type, rules, field):
    with pytest.raises(Invalid) as refusal:
        mirror.configure(resource_type, filterRules=rules)
    assert [problem.field for problem in refusal.value.details] == [field]


def test_what_a_narrowed_filter_excludes_goes_stale_without_a_second_look(mirror, upstream):
    upstream.put("user", user(1), user(2) | {"email": "b@other.example"})
    mirror.sync()
    mirror.configure(filterRules={"emailDomains": ["example.com"]})

    assert mirror.sync().stats["staled"] == 1
    assert mirror.stale_ids() == {"u-2"}
    assert not upstream.requests_of("get")


@pytest.mark.parametrize(("count", "truncated"), [(6, False), (7, True), (30, True)])
def test_max_records_counts_across_pages(mirror, upstream, count, truncated):
    upstream.add_users(count)
    mirror.configure(pageSize=3, filterRules={"maxRecords": 6})

    stats = mirror.sync().stats

    assert (stats["added"], stats["truncated"]) == (6, truncated)
    assert stats["pagesProcessed"] <= 3


def test_a_truncated_run_stales_nothing_and_adds_none_past_the_limit(mirror, upstream):
    upstream.add_users(5)
    mirror.configure(removalGuard=None, filterRules={"maxRecords": 3})
    mirror.sync()
    upstream.remove("user", "u-1")

    assert mirror.sync().stats["truncated"]
    assert mirror.live_ids() == {"u-1", "u-2", "u-3"}


def test_members_of_synced_groups_follow_the_groups_even_in_incremental_runs(mirror, upstream):
    upstream.add_users(4, modified=LONG_AGO)
    upstream.put("group", group(1, ["u-1", "g-2"]), group(2, ["u-2"]), group(3, ["u-3"]))
    mirror.configure("group", filterRules={"groupIds": ["g-1", "g-2"]})
    mirror.sync("group")
    mirror.configure(strategy="incremental", filterRules={"memberOfSyncedGroups": True})
    mirror.sync()
    assert mirror.live_ids() == {"u-1", "u-2"}
    mirror.sync("group")
    assert mirror.sync().strategy == "incremental"

    upstream.put("group", group(1, ["u-4", "g-2"]))
    mirror.sync("group")
    mirror.sync()
    assert (mirror.live_ids(), mirror.stale_ids()) == ({"u-2", "u-4"}, {"u-1"})

    upstream.remove("group", "g-2")
    mirror.sync("group")
    mirror.sync()
    assert mirror.live_ids() == {"u-4"}


def test_a_users_own_list_counts_only_for_a_group_without_one(mirror, upstream):
    upstream.put("group", group(1, []), {"externalId": "g-2"})
    upstream.put("user", user(1, groups=["g-1"]), user(2, groups=["g-2"]), user(3, groups=["g-9"]))
    mirror.sync("group")
    mirror.sync()

    trial = try_on_mirror(mirror.collection(), FilterRules(member_of_synced_groups=True))
    assert (trial.kept, trial.dropped, trial.kept_samples[0].external_id) == (1, 2, "u-2")

    mirror.configure(filterRules={"memberOfSyncedGroups": True})
    mirror.sync()
    assert mirror.live_ids() == {"u-2"}
