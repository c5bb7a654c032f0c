"""The file formats, each of which has a `Reader`. Start at `choice.py`, which picks one from a file's first bytes.

CSV is the largest: `csv_layout.py` finds the separator and the header, `csv_dialect.py` splits rows, and `csv.py`
drives them. `json_records.py` and `avro_records.py` decode single records, for files and for stream messages.
`json_columns.py` and `avro_columns.py` decode many at once, where they can.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

from ldpstream.readers.columns import Chunk
from ldpstream.readers.files.parts import Part, even_parts


class Reader(ABC):
    """One open file in one format. It raises ValueError, with a cause that can follow "Cannot read FILE: "."""

    description: str
    """The format, as `ldpstream check` shows it."""
    hint = ""
    """What to try if a column is not found."""
    events_path = ""
    """Once `columns` has been called: the list in its records that seems to hold the events, if there is one."""
    has_schema = True
    """Whether the file lists its columns. If not, its records may leave out a field that the study names."""
    is_semicolons = False
    """Whether semicolons separate its cells, which suggests a decimal comma."""

    @abstractmethod
    def columns(self) -> list[str] | None:
        """Return the names of the columns, or None if the file has nothing that names them."""

    def parts(self, size: int) -> list[Part]:
        """Return the parts in which a file of this size can be read. By default it can be cut anywhere."""
        return even_parts(size)

    @abstractmethod
    def chunks(self, columns: Mapping[str, str], part: Part) -> Iterator[Chunk]:
        """Yield the rows of a part under the study's names, given the file's column for each name."""
