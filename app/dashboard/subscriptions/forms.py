"""The forms that make, change and replay a subscription."""

from typing import Any

from flask_wtf import FlaskForm
from wtforms import BooleanField, Field, StringField, URLField, ValidationError
from wtforms.validators import DataRequired

from app.core.errors import FieldProblem
from app.dashboard.change_log.choices import collection_labels
from app.dashboard.forms import CheckboxesField, labelled
from app.dashboard.sending.addresses import AddressForm
from app.dashboard.subscriptions.group_choices import labels_of, read_values, values_stored_in
from app.mirror.log.change_types import ACCESS_TYPES, IN_WORDS
from app.mirror.read.changes.log_reader import LogReader
from app.outbound.subscriptions.interests import watched_collections
from app.outbound.subscriptions.models import Subscription

_GONE_MEANWHILE = "One of these has been deleted, or its connector has a new slug. Choose again."


class SubscriptionForm(AddressForm):
    name = StringField("Name", [DataRequired()])
    some_collections = BooleanField(
        "Only some collections", description="Otherwise it gets all of them, later ones too."
    )
    collections = CheckboxesField(
        "Collections",
        validate_choice=False,
        description="Who joins or leaves a group is a change of the groups' collection.",
    )
    some_types = BooleanField(
        "Only some types of change", description="Otherwise it gets all of them, later ones too."
    )
    types = CheckboxesField("Send a change when", choices=labelled(IN_WORDS))
    groups = CheckboxesField("Chosen groups", validate_choice=False)

    def __init__(self, subscription: Subscription | None = None, **options: Any) -> None:
        self._stored = _stored_in(subscription) if subscription else {}
        super().__init__(**self._stored, **options)
        labels = collection_labels(LogReader())
        for one in (subscription and watched_collections(subscription)) or ():
            why = "not synced yet" if one.has_connector else "its connector is deleted"
            labels.setdefault(one.name, f"{one.name} ({why})")
        self.collections.choices = labelled(labels)
        self._offered_collections = set(labels)
        shown = dict.fromkeys([*self._stored.get("groups", ()), *(self.groups.data or ())])
        self.groups.choices = labelled(labels_of(list(shown)))

    def validate_collections(self, field: Field) -> None:
        if self.some_collections.data and not field.data:
            raise ValidationError("Choose at least one, or untick “Only some collections”.")
        if self.some_collections.data and not self._offered_collections.issuperset(field.data):
            raise ValidationError(_GONE_MEANWHILE)

    def validate_types(self, field: Field) -> None:
        if self.some_types.data and not field.data:
            raise ValidationError("Choose at least one, or untick “Only some types of change”.")

    def validate_groups(self, field: Field) -> None:
        wants_access = self.some_types.data and set(self.types.data or ()) & set(ACCESS_TYPES)
        if wants_access and not field.data:
            raise ValidationError(
                "Choose a group, or untick the types in which a user gains or loses one."
            )

    def given(self) -> dict[str, Any]:
        """Without the lists that are as stored, which may name what has been deleted since."""
        lists = {
            "collections": self.collections.data if self.some_collections.data else None,
            "types": self.types.data if self.some_types.data else None,
            "groups": self.groups.data,
        }
        given = {
            name: items
            for name, items in lists.items()
            if set(items or ()) != set(self._stored.get(name, ()))
        }
        if "groups" in given:
            given["groups"] = [
                {"connector": str(one.connector_id), "externalId": one.external_id}
                for one in read_values(dict.fromkeys(given["groups"] or ()))
            ]
        return given | {"name": self.name.data} | ({"url": self.url.data} if self.url.data else {})


class NewSubscriptionForm(SubscriptionForm):
    url = URLField(
        "Address",
        [DataRequired()],
        description="Each change is posted to it. It is stored encrypted and not shown again.",
    )


class ReplayForm(FlaskForm):  # type: ignore[misc]
    since = StringField("Since (UTC)", [DataRequired("Choose a day and a time.")])


def in_the_forms_words(problem: FieldProblem) -> FieldProblem:
    """The API names a list's item by its number, which a row of checkboxes does not show."""
    if problem.field.startswith("groups.") and problem.field.endswith(".connector"):
        return FieldProblem("groups", "untick the groups of deleted connectors.")
    return problem


def _stored_in(subscription: Subscription) -> dict[str, Any]:
    collections = [one.name for one in watched_collections(subscription) or ()]
    return {
        "name": subscription.name,
        "some_collections": bool(collections),
        "collections": collections,
        "some_types": bool(subscription.types),
        "types": subscription.types or [],
        "groups": values_stored_in(subscription),
    }
