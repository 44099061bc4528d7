"""The one type of column that every format gives.

What is behind it may be the cells of a text, an array, or astropy's times. Only the subclasses in
`column_text` and `column_array` know which.
"""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from selfcal_cli.formats import units
from selfcal_cli.formats.cells import Cells
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints

Content = Literal["numbers", "dates", "text", "vectors", "other"]

_UNIT_IN_NAME = re.compile(r"[\[(](.+)[\])]\s*$")  # as in "exptime [min]"
_TWIN = re.compile(r" \(\d+\)$")  # as `distinct_names` numbers them


@dataclass(frozen=True)
class Origin:
    """Where some rows come from, so that a message can point to one of them."""

    file: str
    part: str = ""  # which of the file's tables they belong to
    one_of_several: bool = False  # whether other tables of the file are read too
    start: int = 0  # the index of the first row in its table
    lines: Ints | None = None  # each row's line, if the file is text
    rows: Ints | None = None  # each row's index in its piece, if that was reshaped

    @property
    def title(self) -> str:
        return f"{self.file}[{self.part}]" if self.one_of_several else self.file

    def where(self, row: int) -> str:
        if self.rows is not None:
            row = int(self.rows[row])
        if self.lines is None:
            return f"{self.title}, row {self.start + row + 1}"
        return f"{self.title}, line {self.lines[row]}"


@dataclass(frozen=True)
class StorageNeeds:
    """What it takes to store a column. A binary format must know this before the first row."""

    dtypes: tuple[Any, ...] = ()  # those that lose nothing, the best first; none for text
    width: int = 1  # in bytes, if it is stored as text
    masked: bool = False
    uses_lowest: bool = False  # whether it has the lowest integer of its type, the usual null
    declared: bool = False  # whether its file gave the type, which was thus not inferred
    has_null_words: bool = False  # such as null or NA, which are blanks only among numbers
    has_values: bool = True  # whether it has anything but those and blanks
    longest_list: int = 0

    def merged(self, other: "StorageNeeds") -> "StorageNeeds":
        """Combine the needs of two pieces of one column."""
        dtypes = tuple(dtype for dtype in self.dtypes if dtype in other.dtypes)
        declared = self.declared and other.declared
        if declared and not dtypes:
            dtypes = (np.promote_types(self.dtypes[0], other.dtypes[0]),)
        return StorageNeeds(
            dtypes=dtypes,
            width=max(self.width, other.width),
            masked=self.masked or other.masked,
            uses_lowest=self.uses_lowest or other.uses_lowest,
            declared=declared,
            has_null_words=self.has_null_words or other.has_null_words,
            has_values=self.has_values or other.has_values,
            longest_list=max(self.longest_list, other.longest_list),
        )

    @property
    def dtype(self) -> Any:
        is_numeric = self.dtypes and (self.has_values or not self.has_null_words)
        return self.dtypes[0] if is_numeric else np.dtype(f"S{self.width}")


@dataclass(frozen=True, eq=False)
class Column(ABC):
    """Consecutive rows of one column of a user's table."""

    name: str
    data: Any  # as the reader got it, so that it can be written back unchanged
    origin: Origin
    unit_text: str = ""  # for a unit that `data` cannot carry itself

    def __len__(self) -> int:
        return len(self.data)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def holds(self) -> Content:
        """What the column holds. For text, this is judged from its first cells."""

    @property
    @abstractmethod
    def is_floating(self) -> bool:
        """Whether its numbers were written as floats: 30.0 and not 30."""

    @property
    def has_lists(self) -> bool:
        """Whether each row is a list of its own length."""
        return False

    @property
    def declared_unit(self) -> Any:
        """The unit that is attached to the data, as astropy read it, or None."""
        return getattr(self.data, "unit", None)

    @property
    def unit(self) -> Any:
        """The astropy unit that the column declares, or has in brackets in its name, or None."""
        text = self.unit_text if self.declared_unit is None else str(self.declared_unit)
        if not text and (written := _UNIT_IN_NAME.search(_TWIN.sub("", self.name))):
            text = written[1]
        return units.parse(text) if text else None

    def converts_to(self, unit: str) -> bool:
        return units.factor(self.unit, unit) is not None

    def rows(self, rows: slice | Ints, origin: Origin) -> Self:
        """Take some of the rows. `origin` says where those come from."""
        return replace(self, data=self.data[rows], origin=origin)

    @abstractmethod
    def concatenated(self, others: Sequence["Column"]) -> Any:
        """Return the data of this piece followed by that of the later pieces."""

    def element(self, index: int) -> "Column":
        """Take one element, counted from 0, of a column of vectors."""
        flat = self.data.reshape(len(self), -1)
        return replace(self, name=f"{self.name}[{index}]", data=flat[:, index])

    @abstractmethod
    def flattened(self) -> tuple["Column", Ints]:
        """Return the elements of all its vectors or lists end to end, and each row's number."""

    # The values, as a fit reads them.

    @abstractmethod
    def blanks(self) -> Bools:
        """Say which rows have no value."""

    def numbers(self, unit: Any = None, *, lenient: bool = False) -> Floats:
        """Read floats, with NaN where a value is masked or missing.

        They are in `unit` if the column's own converts to it. Text that is no number is an error,
        or NaN if `lenient`.
        """
        numbers = self._floats(lenient=lenient)
        scale = units.factor(self.unit, unit) if unit is not None else None
        return numbers if scale in (None, 1) else numbers * scale

    @abstractmethod
    def _floats(self, *, lenient: bool) -> Floats: ...

    @abstractmethod
    def integers(self) -> Any:
        """Read exact integers or booleans as a masked array. Other values give None."""

    @abstractmethod
    def dates(self, *, lenient: bool = False) -> Floats:
        """Read a column that holds dates as modified Julian dates."""

    @abstractmethod
    def labels(self) -> tuple[Array, Bools]:
        """Read exact ids, as 64-bit integers or bytes, and say which are missing.

        An id's spelling does not depend on the other rows, so pieces of either type can be joined.
        """

    @abstractmethod
    def flags(self) -> Bools:
        """Say which rows are flagged: non-zero, true, or with any element of a vector set."""

    @abstractmethod
    def text(self) -> Cells:
        """Read each value as text, which is blank where the value is masked."""

    # The values, as a writer of another format needs them.

    @abstractmethod
    def spelled(self, *, decimal_comma: bool = False) -> Cells:
        """Spell the values for a text file, so that they are read back exactly."""

    @abstractmethod
    def storage_needs(self, *, is_id: bool) -> StorageNeeds:
        """Say what it takes to store this piece. Ids must never become floats."""

    @abstractmethod
    def to_astropy(self, needs: StorageNeeds) -> Any:
        """Make an astropy column of the type that suits all the pieces. Text becomes bytes."""

    def _astropy_column(self, values: Array, mask: Bools, needs: StorageNeeds) -> Any:
        import astropy.table

        attributes = {"unit": self._unit_to_write()}
        if isinstance(self.data, astropy.table.Column):
            attributes |= {
                key: getattr(self.data, key) for key in ("description", "format", "meta")
            }
        if needs.masked:
            return astropy.table.MaskedColumn(values, mask=mask, copy=False, **attributes)
        return astropy.table.Column(values, copy=False, **attributes)

    def _unit_to_write(self) -> Any:
        """Prefer a unit that astropy knows, since few formats keep an unknown one."""
        unit = self.declared_unit or self.unit_text
        if not unit:
            return None
        if units.is_linear(unit):
            return unit
        return units.parse(str(unit)) or unit


def distinct_names(titles: Sequence[str]) -> list[str]:
    """Name a blank title by its index, and number all that share one, so that none is guessed."""
    titles = [title or f"col{index}" for index, title in enumerate(titles)]
    counts, names = Counter(titles), []
    seen: Counter[str] = Counter()
    for title in titles:
        name = title
        while counts[title] > 1 and name in counts:
            seen[title] += 1
            name = f"{title} ({seen[title]})"
        names.append(name)
    return names


def values_and_mask(array: Any) -> tuple[Array, Bools]:
    """Split one of NumPy's or astropy's masked arrays. Any other array has nothing masked."""
    values = np.asarray(getattr(array, "unmasked", array))
    mask = False if values.dtype.names else getattr(array, "mask", False)
    return values, np.broadcast_to(mask, values.shape)
