"""What `forget` and `rekey` print."""

from collections.abc import Sequence

from ldpstream.cli import terminal
from ldpstream.protocol.wording import counted
from ldpstream.storage.erasure.forget import Erased
from ldpstream.storage.rekey import KeyChange

_MOST_NAMED = 3


def show_erased(folder: str, listed: Sequence[str], erased: Erased, *, is_gateway: bool, has_database: bool) -> None:
    """Print what was removed, what is kept, and what is out of reach."""
    found, earlier = erased.users, erased.already_marked - erased.users
    terminal.explain(f"Erased {len(found):,} of {counted(len(listed), 'listed user')} from {folder}.")
    if earlier:
        terminal.explain(f"Forgotten before, with nothing stored since: {counted(len(earlier), 'user')}.")
    copies = "Backups and other copies of the folder. Run this again on one that you restore."
    published = "What was published: estimates, and with --keep-reports the randomized messages in public/reports."
    if is_gateway:
        terminal.section(
            "Removed:",
            f"Sums in open epochs: {erased.summaries.total():,}.",
            f"Users' records, with their ids and any earlier values (anchors): {erased.ledger_rows.total():,}.",
            f"Rejected rows: {erased.rejected_rows.total():,}.",
        )
        terminal.section(
            "Kept, with no id and no value:",
            "For each removed record, a mark of what its user had spent, under a hash of the id. It stops a second "
            "privacy budget if the user comes back.",
            "Until the open epochs close, the short hashes by which their users and events are counted.",
        )
        elsewhere = [
            "A runner's checkpoints and savepoints.",
            "The input files and topics. New rows with these ids will be read like any others.",
        ]
    else:
        terminal.section("Removed:", f"Reports for epochs that are not closed: {erased.reports.total():,}.")
        topic = [] if has_database else ["The Kafka topic, which holds the reports until its retention drops them."]
        elsewhere = [*topic, "The devices. Each keeps what it has spent, and goes on reporting until it is disabled."]
    terminal.section("Out of reach:", copies, published, *elsewhere)
    if erased.checkpoint_files:
        terminal.warn(
            f"An unbounded pipeline's checkpoint needs {counted(len(erased.checkpoint_files), 'file')} of sums as they "
            f"are, such as {erased.checkpoint_files[0]}. Run this again once their epochs have closed."
        )
    if unknown := [user for user in listed if user not in found and user not in earlier]:
        terminal.warn(
            f"Nothing is stored of {counted(len(unknown), 'listed id')}, such as "
            f"{', '.join(map(repr, unknown[:_MOST_NAMED]))}. If you expected otherwise, check that each line holds "
            "one id, spelled as in the input."
        )


def show_key_change(folder: str, place: str, change: KeyChange) -> None:
    """Print which key a study now has, and what is left to do."""
    terminal.explain(
        f"{folder} {'now draws' if change.is_new else 'already draws'} its noise from {place}. Later runs read it "
        "there, with or without --secret, so keep it where every worker can read it."
    )
    if change.has_deleted_own_key:
        terminal.explain("The key in private/ is deleted.")
    if change.repeated_noise:
        terminal.explain("Noise is now fresh for each closing, so results no longer repeat. Leave out --key.")
    if change.is_new:
        copies = f"{change.old_place} and its copies" if change.old_place else "its copies, such as those in backups"
        terminal.explain(f"The old key still bears on the epochs that are closed. Destroy {copies}.")
