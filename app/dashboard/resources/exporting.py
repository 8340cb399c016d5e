"""An export as a download, in the format that the request names."""

from flask import Response

from app.collections.questions import Asked, start_export
from app.core.errors import Invalid
from app.dashboard.forms import argument
from app.mirror.read.exports.export import MEDIA_TYPES
from app.mirror.read.queries.query import Query
from app.mirror.read.shown import Shown
from app.web.outputs import streamed


def download(asked: Asked, query: Query, shown: Shown, source: str) -> Response:
    """The file's name begins with `source`."""
    file_format = argument("format") or "csv"
    if file_format not in MEDIA_TYPES:
        raise Invalid.field("format", f"must be one of {', '.join(MEDIA_TYPES)}")
    types = {collection.resource_type for collection in asked.collections}
    content = types.pop() if len(types) == 1 else "resources"
    return Response(
        streamed(start_export(asked, query, shown, file_format, for_excel=True)),
        content_type=MEDIA_TYPES[file_format],
        headers={"Content-Disposition": f'attachment; filename="{source}-{content}.{file_format}"'},
    )
