"""A receiver's address is a secret, so a refused form carries it on unseen."""

from typing import Any

from flask import request
from flask_wtf import FlaskForm
from wtforms import URLField

from app.dashboard.sending.resending import pack, unpack


class AddressForm(FlaskForm):  # type: ignore[misc]
    """Its template shows the field with `ui.address_field`."""

    url = URLField("New address", description="Leave it empty to keep the present one.")

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self.url.raw_data is not None and not self.url.data and "kept_url" in request.form:
            self.url.data = str(unpack(request.form["kept_url"]))

    @property
    def kept_url(self) -> str | None:
        return pack(self.url.data) if self.url.data and not self.url.errors else None
