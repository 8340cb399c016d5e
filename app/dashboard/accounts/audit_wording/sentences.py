"""One audit entry as a sentence, and whatever is listed below it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from typing import Any

from flask import get_template_attribute, url_for
from markupsafe import Markup, escape

from app.accounts import audit
from app.accounts.permissions import ADMIN, FEED, PUSH, READ, UPDATE
from app.collections.stats import Stats
from app.dashboard.accounts.audit_wording import changes as fields
from app.dashboard.accounts.audit_wording.changes import Change, Labeller
from app.dashboard.accounts.audit_wording.events import WORDINGS
from app.dashboard.accounts.audit_wording.subjects import NamedConnector, Subjects, id_in
from app.dashboard.formatting import counted, held_in_words, plural, span
from app.dashboard.labels import with_labels
from app.ops.alerts.models import DELIVERED
from app.outbound.subscriptions.models import EXPIRED, GAVE_UP, GONE
from app.runs.shared_audit import ANOTHER_WORKSPACE, ShownEntry

_CAUSES = {
    "schedule": " on schedule",
    "webhook": " on a webhook's signal",
    "connect": " for the first time",
    "retry": " again, after a failure",
}
_POWERS = {
    READ: "reading",
    UPDATE: "changing sync configs and starting runs",
    ADMIN: "everything in this workspace",
    FEED: "following the feed",
}
_FORMATS = {"csv": "CSV", "xlsx": "an Excel workbook", "jsonl": "JSON Lines"}
_WHY_STOPPED = {
    GONE: "its receiver answered 410",
    GAVE_UP: "it had failed for three days",
    EXPIRED: "changes that it had not sent were past their retention",
}
_MOST_NAMED = 8


@dataclass
class Story:
    entry: ShownEntry
    sentence: Markup = field(default_factory=Markup)
    changes: Sequence[Change] = ()
    # Labels and values, where no sentence or no old values are known.
    facts: Sequence[tuple[str, str]] = ()
    note: str = ""


def story_of(entry: ShownEntry, subjects: Subjects) -> Story:
    parts = _Parts(Story(entry), subjects)
    try:
        template = WORDINGS[entry.event].sentence
        parts.story.sentence = Markup(template).format_map(parts)
    except (KeyError, TypeError, ValueError):
        # Entries are never migrated, so one from another release may have any event and any meta.
        return _plain_story(entry, parts)
    if "{who}" not in template and entry.initiator:
        parts.story.note = f"{name_of(entry.initiator)} set this off."
    return parts.story


def name_of(initiator: str | None) -> str:
    if initiator is None or initiator == audit.SYSTEM:
        return "The system"
    if initiator.startswith(audit.TOKEN_PREFIX):
        return f"The token {initiator.removeprefix(audit.TOKEN_PREFIX)}"
    if initiator == ANOTHER_WORKSPACE:
        return "Someone in another workspace"
    return "Someone at the command line" if initiator == "command line" else initiator


def title_of(event: str) -> str:
    return WORDINGS[event].title if event in WORDINGS else fields.plain_label(event).text


def _plain_story(entry: ShownEntry, parts: "_Parts") -> Story:
    sentence = Markup("{}: {}").format(parts.who(), title_of(entry.event))
    if entry.connector_id:
        sentence += Markup(", in {}").format(parts.connector())
    return Story(entry, sentence, facts=fields.worded_values(entry.meta, fields.plain_label))


class _Parts(dict[str, Any]):
    """What the `{parts}` of a sentence stand for. Text is escaped when it is put in."""

    def __init__(self, story: Story, subjects: Subjects) -> None:
        self.story, self._subjects = story, subjects
        self._entry, self._meta = story.entry, story.entry.meta
        connector_id = story.entry.connector_id
        known = subjects.connectors.get(connector_id) if connector_id else None
        self._connector = known or NamedConnector("an unknown connector", None, False)

    def __missing__(self, name: str) -> Any:
        if part := getattr(self, name.lower(), None):
            return part(capital=True) if name[0].isupper() else part()
        return _strong(self._meta[name])

    def who(self) -> str:
        return name_of(self._entry.initiator)

    def connector(self, suffix: str = "") -> Markup:
        text = self._connector.name + suffix
        if not self._connector.exists:
            return Markup('{} <span class="muted">(deleted)</span>').format(_strong(text))
        return _link(text, "dashboard.connectors.show", connector_id=self._entry.connector_id)

    def first_name(self) -> str:
        name = self._meta["name"]
        return "" if name == self._connector.name else Markup(", as {}").format(_strong(name))

    def collection(self) -> Markup:
        return self.connector(f"'s {plural(self._meta['resourceType'])}")

    def shared(self) -> Markup:
        return self.connector(f"'s {_listed([plural(t) for t in self._meta['resourceTypes']])}")

    def a_run(self, capital: bool = False) -> str:
        if self._meta.get("strategy") == "incremental":
            text = "an incremental run"
        else:
            text = "a full run" if self._meta.get("full") or "strategy" in self._meta else "a run"
        return self._run(text.capitalize() if capital else text)

    def a_preview(self) -> str:
        return self._run("a preview")

    def cause(self) -> str:
        return _CAUSES.get(self._meta.get("trigger", ""), "")

    def result(self) -> str:
        return Stats.model_construct(**self._meta["stats"]).summary()

    def attempt(self) -> str:
        number = self._meta.get("attempt", 1)
        return f" at attempt {number}" if number > 1 else ""

    def failure(self) -> str:
        return with_labels(self._meta["error"], self._connector.type)

    def arrival(self) -> str:
        return "arrived" if self._meta["status"] == DELIVERED else "did not arrive"

    def cursor(self) -> str:
        return _in_utc(self._meta["cursor"])

    def since(self) -> str:
        return _in_utc(self._meta["since"])

    def until(self) -> str:
        return _in_utc(self._meta["until"])

    def periods(self) -> str:
        return counted(self._meta["count"], "period")

    def group(self) -> str:
        group_id = id_in(self._entry, "groupId")
        if group_id is None or (name := self._subjects.group_names.get(group_id)) is None:
            return "a former group"
        return _link(name, "dashboard.resources.show", resource_id=group_id)

    def subscription(self) -> Markup:
        name, subscription_id = self._meta["name"], id_in(self._entry, "subscriptionId")
        named = _strong(name)
        if subscription_id in self._subjects.subscription_ids:
            named = _link(name, "dashboard.subscriptions.show", subscription_id=subscription_id)
        return Markup("the subscription {}").format(named)

    def interests(self) -> Markup:
        limits = self._limits("collection", "type") or Markup(", for every change")
        return limits + (", watching " + self._named("group") if self._meta.get("groups") else "")

    def why_stopped(self) -> str:
        return _WHY_STOPPED[self._meta["because"]]

    def test_arrival(self) -> str:
        return "arrived" if self._meta["ok"] else "did not arrive"

    def file(self) -> str:
        name, job_id = self._meta["fileName"] or "a file", id_in(self._entry, "jobId")
        if job_id not in self._subjects.job_ids:
            return name
        connector_id = self._entry.connector_id
        return _link(name, "dashboard.jobs.show", connector_id=connector_id, job_id=job_id)

    def rows(self) -> str:
        return counted(self._meta["rows"], "row")

    def resources(self) -> str:
        return counted(self._meta["count"], "resource")

    def held(self) -> str:
        return held_in_words(self._meta["count"], self._meta.get("changes", 0))

    def held_changes(self) -> str:
        return held_in_words(0, self._meta["count"])

    def warning(self) -> Markup:
        titles, code = get_template_attribute("runs/parts.html", "WARNINGS"), self._meta["code"]
        return _strong(titles.get(code) or fields.plain_label(code).text)

    def suppression(self) -> str:
        return ", and kept it out of later syncs" if self._meta.get("suppressionId") else ""

    def overlap(self) -> str:
        seconds = self._meta["overlapSeconds"]
        return f"with an overlap of {span(seconds)}" if seconds else "ending the old one at once"

    def aggregates(self) -> str:
        return _listed(self._meta["aggregates"]) or "it had no aggregate"

    def powers(self) -> str:
        if PUSH in self._meta["scopes"]:
            return Markup("for pushing to {}").format(self.connector())
        return f"for {_listed([_POWERS.get(one, one) for one in self._meta['scopes']])}"

    def narrowing(self) -> Markup:
        return self._limits("collection", "field")

    def sources(self) -> Markup:
        return self._named("collection") if self._meta["collections"] else Markup("no collection")

    def file_format(self) -> str:
        return str(_FORMATS.get(self._meta["format"], self._meta["format"]))

    def choice(self) -> Markup:
        if parameters := self._meta["parameters"]:
            self.story.note = f"Its query used {_listed(parameters)}. The values are not recorded."
        return Markup(", with only ") + self._named("field") if self._meta["fields"] else Markup()

    def expiry(self) -> str:
        expires_at = self._meta.get("expiresAt")
        return f", until {fields.last_day(expires_at)}" if expires_at else ""

    def connector_update(self) -> Markup:
        label_of = partial(fields.connector_label, self._connector.type)
        paths = [change["field"] for change in self._meta.get("changed", ())]
        was_only_switched = "changed" not in self._meta and not (
            self._meta.get("settings") or self._meta.keys() & {"name", "slug"}
        )
        if paths == ["paused"] or (was_only_switched and "paused" in self._meta):
            return ("paused " if self._meta["paused"] else "resumed ") + self.connector()
        if paths == ["name"]:
            [renaming] = self._meta["changed"]
            new_name = _strong(renaming["new"])
            if self._connector.name == renaming["new"]:
                new_name = self.connector()
            else:
                new_name += Markup(", now {}").format(self.connector())
            return Markup("renamed {} to {}").format(_strong(renaming["old"]), new_name)
        sent = [label_of(f"settings.{name}").text for name in self._meta.get("settings", ())]
        saved = {name: self._meta.get(name) for name in ("name", "slug", "paused")}
        return self._update(self.connector(), label_of, saved | {"otherSettings": sent})

    def config_update(self) -> Markup:
        if self._meta.get("created"):
            self.story.changes = fields.worded_changes(self._meta, fields.config_label)
            differs = ", with these changes to the defaults" if self.story.changes else ""
            return Markup("set up {}{}").format(self.collection(), differs)
        return self._update(self.collection(), fields.config_label, self._meta.get("changes", {}))

    def share_update(self) -> Markup:
        workspace = _strong(self._meta["workspace"])
        share = Markup("the share of {} with {}").format(self.connector(), workspace)
        return self._update(share, fields.share_label, {})

    def destination_update(self) -> Markup:
        destination = Markup("the alert destination {}").format(_strong(self._meta["name"]))
        return self._update(destination, fields.destination_label, self._meta)

    def subscription_update(self) -> Markup:
        # For these two, null is all and not nothing.
        changed = [
            one | {side: one[side] or "all" for side in ("old", "new")}
            if one["field"] in ("collections", "types")
            else one
            for one in self._meta["changed"]
        ]
        self._meta = self._meta | {"changed": changed}
        return self._update(self.subscription(), fields.subscription_label, {})

    def _update(self, subject: Markup, label_of: Labeller, saved: dict[str, Any]) -> Markup:
        """`saved` is what an older release recorded in place of `changed`."""
        if "changed" not in self._meta:
            self.story.facts = fields.worded_values(saved, label_of)
            self.story.note = "This entry holds what was saved, but not which of it was new."
            return Markup("saved the settings of {}").format(subject)
        changes = fields.worded_changes(self._meta, label_of)
        if not changes:
            return Markup("saved the settings of {}, changing nothing").format(subject)
        if len(changes) == 1 and not changes[0].is_long:
            return _one_change(changes[0], subject)
        self.story.changes = changes
        what = _strong(changes[0].label) if len(changes) == 1 else counted(len(changes), "setting")
        return Markup("changed {} of {}").format(what, subject)

    def _limits(self, *kinds: str) -> Markup:
        limits = [self._named(kind) for kind in kinds if self._meta.get(f"{kind}s")]
        return Markup(", limited to ") + Markup(" and to ").join(limits) if limits else Markup()

    def _named(self, kind: str) -> Markup:
        """A list of the entry, such as `collections`. Many are counted, and listed below it."""
        names = self._meta[f"{kind}s"]
        if len(names) > _MOST_NAMED:
            self.story.facts = [*self.story.facts, (f"{kind}s".capitalize(), ", ".join(names))]
            return escape(counted(len(names), kind))
        noun = plural(kind) if names[1:] else kind
        return Markup(f"the {noun} {_listed([_strong(name) for name in names])}")

    def _run(self, text: str) -> str:
        if self._entry.run_id not in self._subjects.run_ids:
            return text
        return _link(text, "dashboard.runs.show", run_id=self._entry.run_id)


def _one_change(change: Change, subject: Markup) -> Markup:
    if change.verb:
        template = "{verb} {label} of {subject}"
    elif change.old and change.new:
        template = "changed {label} of {subject} from {old} to {new}"
    elif change.new:
        template = "set {label} of {subject} to {new}"
    else:
        template = "cleared {label} of {subject}, which was {old}"
    chip = Markup('<span class="chip">{}</span>').format
    values = {"old": chip(change.old), "new": chip(change.new), "label": _strong(change.label)}
    return Markup(template).format(verb=change.verb, subject=subject, **values)


def _in_utc(instant: str) -> str:
    return f"{datetime.fromisoformat(instant).astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def _strong(text: object) -> Markup:
    return Markup("<strong>{}</strong>").format(text)


def _link(text: str, endpoint: str, **values: Any) -> Markup:
    return Markup('<a href="{}">{}</a>').format(url_for(endpoint, **values), text)


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
