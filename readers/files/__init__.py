"""What readers need of a file system."""

from typing import IO, Protocol


class ReadableFiles(Protocol):
    """Paths are joined with "/"."""

    def open(self, path: str) -> IO[bytes]:
        """Open a file's bytes as they are stored."""

    def exists(self, path: str) -> bool:
        """Return whether there is such a file."""

    def below(self, folder: str) -> list[str]:
        """Return the files at any depth below a folder, in order."""
