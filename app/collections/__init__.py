"""What every writer of a collection shares: its config, intake, settlement, holds and health."""
