"""Prints a Syncstead feed's changes as JSON Lines. The token comes from SYNCSTEAD_TOKEN."""

import argparse
import json
import logging
import os
import sys

from syncstead_client.errors import ReplicaError
from syncstead_client.replica import Replica
from syncstead_client.transport import Json

_INTERRUPTED = 130


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    # Not an argument, which every user of the machine could read in the process list.
    token = os.environ.get("SYNCSTEAD_TOKEN") or parser.error("Set SYNCSTEAD_TOKEN to a token.")
    logging.basicConfig(format="%(message)s")
    try:
        with Replica(options.url, token, options.path, aggregates=options.names or None) as replica:
            if options.follow:
                replica.follow(_print)
            else:
                replica.pull(_print)
    except (ReplicaError, ValueError) as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="syncstead-changes", description=__doc__)
    parser.add_argument("url", help="the address of the deployment")
    parser.add_argument(
        "names", nargs="*", metavar="aggregate", help="such as hr.user; by default, all"
    )
    parser.add_argument(
        "--path", default=":memory:", help="keep a replica here, so that the next call resumes"
    )
    parser.add_argument("--follow", action="store_true", help="keep printing as changes come")
    return parser


def _print(change: Json) -> None:
    print(json.dumps(change, separators=(",", ":")), flush=True)
