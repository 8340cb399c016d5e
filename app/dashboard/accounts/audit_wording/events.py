"""The words for each event. A `{part}` is one of `sentences.py`, or else a key of the `meta`."""

from typing import NamedTuple


class Wording(NamedTuple):
    # For the filter, and for an entry that lacks what its sentence needs.
    title: str
    sentence: str


KINDS: dict[str, dict[str, Wording]] = {
    "connectors": {
        "connector_created": Wording(
            "Connector added", "{who} added the connector {connector}{first_name}"
        ),
        "connector_updated": Wording("Connector changed", "{who} {connector_update}"),
        "connector_deleted": Wording("Connector deleted", "{who} deleted the connector {name}"),
        "webhook_secret_rotated": Wording(
            "New webhook secret", "{who} made a new webhook secret for {connector}, {overlap}"
        ),
        "cache_cleared": Wording("Cache cleared", "{who} cleared the cache of {connector}"),
        "feed_reset": Wording("Feed reset", "{who} reset the feed of {connector}: {aggregates}"),
    },
    "collections": {
        "sync_config_saved": Wording("Collection settings saved", "{who} {config_update}"),
        "sync_config_deleted": Wording(
            "Collection settings deleted", "{who} deleted the settings of {collection}"
        ),
        "collection_deleted": Wording(
            "Collection deleted", "{who} deleted the collection of {collection}, with {resources}"
        ),
        "file_uploaded": Wording("File uploaded", "{who} uploaded {file} to {collection}: {rows}"),
        "resources_exported": Wording(
            "Resources exported", "{who} exported {resources} of {sources} as {file_format}{choice}"
        ),
        "periods_exported": Wording(
            "Group's timeline exported",
            "{who} exported who was in {group} of {connector} from {since} to {until}: {periods}",
        ),
        "warning_dismissed": Wording(
            "Warning dismissed", "{who} dismissed the warning {warning} of {collection}"
        ),
        "record_erased": Wording("Record erased", "{who} erased one of {collection}{suppression}"),
        "suppression_lifted": Wording(
            "Suppression lifted", "{who} let an erased record return to {collection}"
        ),
    },
    "holds": {
        "removals_held": Wording("Removals held", "The guard held {held} in {collection}"),
        "changes_held": Wording("Changes held", "The guard held {held_changes} in {collection}"),
        "hold_approved": Wording("Hold approved", "{who} approved {held} in {collection}"),
        "hold_dismissed": Wording("Hold dismissed", "{who} dismissed {held} in {collection}"),
        "hold_dropped": Wording(
            "Hold dropped", "New rules or settings ended a hold on {resources} of {collection}"
        ),
    },
    "runs": {
        "sync_triggered": Wording("Run requested", "{who} asked for {a_run} of {collection}"),
        "preview_requested": Wording(
            "Preview requested", "{who} asked for {a_preview} of {collection}"
        ),
        "sync_started": Wording("Run started", "{A_run} of {collection} started{cause}"),
        "sync_completed": Wording("Run succeeded", "{A_run} of {collection} succeeded: {result}"),
        "sync_failed": Wording("Run failed", "{A_run} of {collection} failed{attempt}: {failure}"),
        "sync_cancelled": Wording("Run cancelled", "{who} cancelled {a_run} of {collection}"),
        "cursor_updated": Wording(
            "Run's progress noted",
            "{A_run} noted that changes to {collection} are next asked for from {cursor}",
        ),
    },
    "members": {
        "member_added": Wording("Member added", "{who} added {email} as {role}"),
        "member_role_changed": Wording(
            "Role changed", "{who} changed the role of {email} from {was} to {role}"
        ),
        "member_removed": Wording("Member removed", "{who} removed {email}, who was {role}"),
        "password_issued": Wording("Password issued", "{who} made a first password for {email}"),
        "password_changed": Wording("Password changed", "{who} changed the password of {email}"),
        "password_reset": Wording("Password reset", "{who} reset the password of {email}"),
    },
    "tokens": {
        "token_created": Wording(
            "Token created", "{who} created the token {name}, {powers}{narrowing}"
        ),
        "token_revoked": Wording("Token revoked", "{who} revoked the token {name}, {powers}"),
        "signing_key_rotated": Wording(
            "Signing key rotated", "{who} made a new key for licences. Earlier licences stay valid"
        ),
        "signing_keys_revoked": Wording(
            "Signing keys revoked",
            "{who} made a new key for licences, and revoked all earlier ones",
        ),
    },
    "shares": {
        "share_created": Wording(
            "Share created", "{who} shared {shared} with the workspace {workspace}{expiry}"
        ),
        "share_updated": Wording("Share changed", "{who} {share_update}"),
        "share_revoked": Wording(
            "Share revoked", "{who} revoked a share of {connector} with the workspace {workspace}"
        ),
    },
    "alerts": {
        "alert_destination_created": Wording(
            "Alert destination added", "{who} added the alert destination {name}, at {host}"
        ),
        "alert_destination_updated": Wording(
            "Alert destination changed", "{who} {destination_update}"
        ),
        "alert_destination_deleted": Wording(
            "Alert destination deleted", "{who} deleted the alert destination {name}, at {host}"
        ),
        "alert_destination_tested": Wording(
            "Test alert sent", "{who} sent a test alert to {name}, which {arrival}"
        ),
    },
    "subscriptions": {
        "subscription_created": Wording(
            "Subscription added", "{who} added {subscription}, at {host}{interests}"
        ),
        "subscription_updated": Wording("Subscription changed", "{who} {subscription_update}"),
        "subscription_paused": Wording("Subscription paused", "{who} paused {subscription}"),
        "subscription_resumed": Wording("Subscription resumed", "{who} resumed {subscription}"),
        "subscription_in_step": Wording(
            "Subscription in step", "{who} marked {subscription} as in step"
        ),
        "subscription_stopped": Wording(
            "Subscription stopped", "Syncstead stopped {subscription}, because {why_stopped}"
        ),
        "subscription_replayed": Wording(
            "Subscription replayed", "{who} replayed the changes since {since} to {subscription}"
        ),
        "subscription_secret_rotated": Wording(
            "New subscription secret", "{who} made a new secret for {subscription}, {overlap}"
        ),
        "subscription_tested": Wording(
            "Subscription tested", "{who} sent a test to {subscription}, which {test_arrival}"
        ),
        "subscription_deleted": Wording(
            "Subscription deleted", "{who} deleted the subscription {name}, at {host}"
        ),
    },
    "the workspace": {
        "workspace_created": Wording("Workspace created", "{who} created the workspace {slug}"),
        "workspace_suspended": Wording("Workspace suspended", "{who} suspended this workspace"),
        "workspace_resumed": Wording("Workspace resumed", "{who} resumed this workspace"),
    },
}

WORDINGS = {event: wording for events in KINDS.values() for event, wording in events.items()}
