"""Everything about an input file apart from its format.

In the order of use: `selection.py` says which files a folder or a glob stands for, `containers.py` takes off
compression and archives, `parts.py` cuts a large file for several workers, and `encodings.py` turns text into UTF-8.
`path_columns.py` reads cells from a file's path, and `damage.py` words the errors.
"""

from typing import IO, Protocol


class ReadableFiles(Protocol):
    """What readers need of a file system. Paths are joined with "/"."""

    def open(self, path: str) -> IO[bytes]:
        """Open a file's bytes as they are stored."""

    def exists(self, path: str) -> bool:
        """Return whether there is such a file."""

    def below(self, folder: str) -> list[str]:
        """Return the files at any depth below a folder, in order."""
