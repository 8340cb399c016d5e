"""What readers see while a collection is being reshaped: each row as the work will leave it."""

from functools import lru_cache
from typing import Any
from uuid import UUID

from pydantic import Field
from sqlalchemy import select

from app.core.database import db
from app.core.errors import Unavailable
from app.core.validation import Schema
from app.mirror.models import Collection
from app.records.attribute_rules import AttributeRules, ScrubRules
from app.records.profiles.mapping import ProfileMapping
from app.records.record import Record
from app.records.shaper import Shaper
from app.upstreams.registry import UPSTREAMS


class Reshaping(Unavailable):
    """The answer would be wrong until a worker has finished."""

    code = "reshaping"


class Recipe(Schema):
    """Kept in `Collection.reshaping`, since a share reveals neither connector nor settings."""

    connector_type: str
    id_column: str | None = None
    profile_mapping: ProfileMapping = Field(default_factory=ProfileMapping)
    # Empty unless stored copies may still break them.
    attribute_rules: ScrubRules = Field(default_factory=ScrubRules)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


def pending_rules() -> dict[UUID, AttributeRules]:
    """The rules that stored copies may still break, by collection.

    Ask before reading the copies. Afterwards, the scrub may have ended in between.
    """
    query = select(Collection.id, Collection.reshaping).where(Collection.reshaping.is_not(None))
    found = {id_: Recipe.model_validate(recipe) for id_, recipe in db.session.execute(query)}
    return {id_: recipe.attribute_rules for id_, recipe in found.items() if recipe.attribute_rules}


def is_being_scrubbed(collection: Collection) -> bool:
    recipe = collection.reshaping
    return bool(recipe and Recipe.model_validate(recipe).attribute_rules)


@lru_cache(maxsize=32)
def pending_shaper(resource_type: str, recipe_json: str | None) -> Shaper:
    """Without a recipe, for a row that an older release wrote after its collection was done."""
    if recipe_json is None:
        return Shaper(resource_type)
    recipe = Recipe.model_validate_json(recipe_json)
    return Shaper(
        resource_type,
        rules=recipe.attribute_rules,
        standard=UPSTREAMS[recipe.connector_type].standard_profile,
        mapping=recipe.profile_mapping,
        id_column=recipe.id_column,
    )


def scrubbed(shaper: Shaper, raw: dict[str, Any], stored_profile: dict[str, Any] | None) -> Record:
    """A stored record under the attribute rules.

    It keeps `active` for now, because the guard on mass changes may have a say in that.
    """
    record = shaper.shape_one(raw)
    profile = record.profile
    if stored_profile is not None:
        if "active" in stored_profile and "active" in profile.fields:
            profile.fields["active"] = stored_profile["active"]
        if profile.manager_named:
            profile.fields["managerId"] = stored_profile.get("managerId")
    return record
