"""`syncstead rotate-key`."""

import click

from app.accounts.key_rotation import reencrypt_secrets
from app.cli.application import TERMINAL_DEFAULTS, opened
from app.cli.deployment import Deployment


@click.command()
def rotate_key() -> None:
    """Encrypt every stored credential again, under a new key.

    With SECRET_KEY in the environment: set it to the new key and SYNCSTEAD_OLD_SECRET_KEYS to the
    former one, restart, run this, then unset SYNCSTEAD_OLD_SECRET_KEYS.

    With the key that the data folder keeps: stop `syncstead start` and run this. It makes the new
    key itself.
    """
    deployment = Deployment(TERMINAL_DEFAULTS)
    if not deployment.has_key_in_folder:
        count = _seal_again(deployment)
        click.echo(f"Secrets encrypted under SECRET_KEY: {count}. No older key is needed now.")
        return
    folder = deployment.folder
    with folder.claimed_for_start():
        # Both keys are kept until the database has committed, so an interruption loses nothing.
        folder.add_secret_key()
        count = _seal_again(Deployment(TERMINAL_DEFAULTS))
        folder.drop_old_secret_keys()
    click.echo(f"Secrets encrypted under a new key: {count}. The key is in {folder.path}.")


def _seal_again(deployment: Deployment) -> int:
    with opened(deployment):
        return reencrypt_secrets()
