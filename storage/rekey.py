"""`ldpstream rekey`: changes the key from which a study's noise is drawn.

Nothing else depends on the key. Roles follow from a public hash, and what users have spent is in the ledgers, so nobody
answers again. No draw is made again either, so the old key is not needed, and a lost one can be replaced.
"""

from dataclasses import dataclass, replace

from ldpstream.protocol.errors import InputError
from ldpstream.readers.files.selection import real_path
from ldpstream.storage.files import Files
from ldpstream.storage.folder import OWN_KEY, committed_state, held_folder
from ldpstream.storage.keys import Keyring, key_check


@dataclass(frozen=True)
class KeyChange:
    """What `change_key` found and did."""

    is_new: bool
    """False if the study had this key already."""
    has_deleted_own_key: bool
    old_place: str | None
    """Where the operator holds the old key, if not in the folder."""
    repeated_noise: bool
    """Whether the old key was given with --key."""


def change_key(files: Files, root: str, place: str, keyring: Keyring) -> KeyChange:
    """Commit the key at a place as a study's secret, and then delete the folder's own. It may be repeated."""
    if not committed_state(files, root).key_check:
        raise InputError(
            f"{root} belongs to a collector (`serve` or `tally`), which has no key to change: each device draws its "
            "noise from a key of its own, which never leaves it."
        )
    own_folders = (real_path(f"{root.rstrip('/')}/{part}") for part in ("public", "private"))
    if any(real_path(place).startswith(f"{each}/") for each in own_folders):
        raise InputError(f"{place} lies in {root}, where it could be published or deleted. Keep the new key elsewhere.")
    check = key_check(keyring(place))
    with held_folder(files, root) as (folder, before):
        folder.replace_state(replace(before, key_check=check, key_file=place, repeats_noise=False))
        if has_own_key := files.exists(folder.path(OWN_KEY)):
            files.delete(folder.path(OWN_KEY))
        folder.delete_drafts()
    old_place = None if before.key_file == place else before.key_file
    return KeyChange(check != before.key_check, has_own_key, old_place, before.repeats_noise)
