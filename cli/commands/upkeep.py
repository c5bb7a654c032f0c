"""`forget` and `rekey`, which change an output folder's private/ and take no study file."""

from typing import Annotated

import typer

OutputFolder = Annotated[str, typer.Argument(metavar="DIR", help="A study's output folder.")]


def forget(
    folder: OutputFolder,
    users: Annotated[
        str,
        typer.Option(
            metavar="FILE", help="Their ids, one on each line, or a CSV file that has the study's user column."
        ),
    ],
) -> None:
    """Erase some users from an output folder.

    Removes their sums, their rejected rows and their ids from DIR/private. A mark of what each has spent is kept, under
    a hash of its id, so that one who comes back has no second privacy budget. What was published stays. Stop any job
    on the folder first. If this is interrupted, run it again.

    \b
    Example:
      ldpstream forget out --users erase.txt
    """
    from pathlib import Path

    from ldpstream.cli.views.upkeep import show_erased
    from ldpstream.devices.collector.database import DATABASE, forget_reports
    from ldpstream.storage.erasure.forget import forget_users
    from ldpstream.storage.erasure.user_list import UserList
    from ldpstream.storage.folder import held_folder
    from ldpstream.transforms.files.beam_files import durable_files, locate

    with held_folder(durable_files(root := locate(folder)), root) as (private, state):
        listed = UserList.read(durable_files(locate(users)), users, state.identity)
        erased = forget_users(private, state, listed)
        if has_database := (database := Path(root, DATABASE)).exists():
            erased.reports.update(forget_reports(database, listed))
    show_erased(folder, listed.ids, erased, is_gateway=bool(state.key_check), has_database=has_database)


def rekey(
    folder: OutputFolder,
    secret: Annotated[str, typer.Option(metavar="FILE", help="The new key: 32 random bytes, kept outside DIR.")],
) -> None:
    """Change the key that a study's noise is drawn from.

    Nobody answers again, and the old key is not needed. Later runs find the new key where it is now. Stop any job on
    the folder first. If this is interrupted, run it again.

    \b
    Example:
      head -c 32 /dev/urandom > new.key
      ldpstream rekey out --secret new.key
    """
    from ldpstream.cli.views.upkeep import show_key_change
    from ldpstream.storage.rekey import change_key
    from ldpstream.transforms.files.beam_files import durable_files, fetch_key, given_key, locate

    if (key := given_key(None, secret)) is None:
        raise typer.BadParameter("Name the file that holds the new key.", param_hint="--secret")
    show_key_change(folder, key.place, change_key(durable_files(root := locate(folder)), root, key.place, fetch_key))
