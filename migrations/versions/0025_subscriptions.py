"""Subscriptions with their deliveries, and alert destinations that have answered 410."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

revision = "0025"
down_revision = "0024"

INSTANT = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.add_column("alert_destination", sa.Column("gone_at", INSTANT))
    op.create_table(
        "subscription",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("host", sa.Text(), nullable=False),
        sa.Column("sealed_url", sa.LargeBinary(), nullable=False),
        sa.Column("sealed_secret", sa.LargeBinary(), nullable=False),
        sa.Column("sealed_old_secret", sa.LargeBinary()),
        sa.Column("old_secret_expires_at", INSTANT),
        sa.Column("collections", JSONB()),
        sa.Column("types", ARRAY(sa.Text())),
        sa.Column("groups", JSONB(), nullable=False),
        sa.Column("created_at", INSTANT, nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("ordinal", sa.BigInteger(), nullable=False),
        sa.Column("access_key", sa.Text()),
        sa.Column("replays", sa.Integer(), nullable=False),
        sa.Column("scrubs", sa.Integer(), nullable=False),
        sa.Column("paused_because", sa.Text()),
        sa.Column("due_at", INSTANT, nullable=False),
        sa.Column("lease_id", sa.Uuid()),
        sa.Column("leased_until", INSTANT),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("failing_since", INSTANT),
        sa.Column("last_error", sa.Text()),
        sa.Column("last_delivered_at", INSTANT),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("subscription_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("subscription_pkey")),
    )
    op.create_table(
        "subscription_delivery",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("subscription_id", sa.Uuid(), nullable=False),
        sa.Column("change_id", sa.Uuid(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("connector_id", sa.Uuid()),
        sa.Column("attempt", sa.Integer(), nullable=False),
        sa.Column("sent_at", INSTANT, nullable=False),
        sa.Column("duration_ms", sa.Integer(), nullable=False),
        sa.Column("request_body", sa.Text()),
        sa.Column("response_status", sa.Integer()),
        sa.Column("response_body", sa.Text()),
        sa.Column("error", sa.Text()),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("subscription_delivery_workspace_id_fkey")
        ),
        sa.ForeignKeyConstraint(
            ["subscription_id"],
            ["subscription.id"],
            name=op.f("subscription_delivery_subscription_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("subscription_delivery_pkey")),
    )
    op.create_index(
        op.f("subscription_delivery_subscription_id_number_idx"),
        "subscription_delivery",
        ["subscription_id", "number"],
    )
    op.create_index(op.f("subscription_delivery_sent_at_idx"), "subscription_delivery", ["sent_at"])
    op.create_table(
        "subscription_alert_state",
        sa.Column("subscription_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("code", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["workspace_id"],
            ["workspace.id"],
            name=op.f("subscription_alert_state_workspace_id_fkey"),
        ),
        sa.PrimaryKeyConstraint("subscription_id", name=op.f("subscription_alert_state_pkey")),
    )
    for table in ("subscription", "subscription_delivery", "subscription_alert_state"):
        op.execute(f"CALL syncstead_isolate('{table}')")
