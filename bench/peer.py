"""One load of the directory by dlt. A program of its own, since dlt has its own environment:

    python peer.py DIRECTORY_URL DATABASE_URL MERGE_STRATEGY WORK_FOLDER

It prints the seconds that the load took, without Python's start and imports.
"""

import os
import sys
import time
from collections.abc import Iterator
from typing import Any

os.environ["RUNTIME__DLTHUB_TELEMETRY"] = "false"

import dlt
import orjson
import requests

PAGE_SIZE = 500


def records(directory_url: str) -> Iterator[list[dict[str, Any]]]:
    """In the mirror's shape, so that dlt makes one table and not one for each nested list."""
    session = requests.Session()
    session.trust_env = False
    start = 1
    while True:
        query = {"startIndex": start, "count": PAGE_SIZE}
        reply = session.get(f"{directory_url}/Users", params=query, timeout=60)
        users = orjson.loads(reply.content)["Resources"]
        if not users:
            return
        start += len(users)
        yield [
            {
                "external_id": user.pop("id"),
                "display_name": user["displayName"],
                "email": user["emails"][0]["value"],
                "attributes": user,
            }
            for user in users
        ]


def main(directory_url: str, database_url: str, strategy: str, folder: str) -> None:
    users = dlt.resource(
        records(directory_url),
        name="users",
        primary_key="external_id",
        write_disposition={"disposition": "merge", "strategy": strategy},
        max_table_nesting=0,
    )
    name = f"peer_{strategy.replace('-', '_')}"
    destination = dlt.destinations.postgres(database_url)
    pipeline = dlt.pipeline(name, folder, destination=destination, dataset_name=f"{name}_data")
    started = time.perf_counter()
    pipeline.run(users, loader_file_format="csv")
    print(time.perf_counter() - started)


if __name__ == "__main__":
    main(*sys.argv[1:])
