"""What there is to tell of each calibrated table, folded so that 500 tables take one screen."""

from collections import defaultdict

from selfcal_cli.columns.options import Remarks
from selfcal_cli.errors import listing
from selfcal_cli.results.findings import Kind

ONE_BY_ONE = 3  # tables with the same remark; more get one line together


class TableRemarks:
    """A remark is a template and the values to format it with. Whole numbers are counts of rows."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._open: dict[tuple[Kind, str], tuple[object, ...]] = {}
        self._closed: dict[tuple[Kind, str], dict[str, tuple[object, ...]]] = defaultdict(dict)

    def tell(self, kind: Kind, template: str, *values: object) -> None:
        """Record a remark on the table that is being read."""
        self._open[kind, template] = values

    def close(self, name: str) -> None:
        """End the table of this name."""
        for key, values in self._open.items():
            self._closed[key][name] = values
        self.names.append(name)
        self._open = {}

    def folded(self) -> Remarks:
        """Return the notes and warnings, after their tables' names if there are several."""
        remarks = Remarks()
        for (kind, template), tables in self._closed.items():
            texts = [f"{name}: {template.format(*values)}" for name, values in tables.items()]
            if len(self.names) == 1:
                texts = [template.format(*values) for values in tables.values()]
            elif len(tables) > ONE_BY_ONE:
                columns = zip(*tables.values(), strict=True)
                values = [_together(column) for column in columns]
                which = (
                    f"all {len(tables):,} tables"
                    if len(tables) == len(self.names)
                    else listing(tables, 3)
                )
                texts = [f"{which}: {template.format(*values)}"]
            (remarks.notes if kind == "note" else remarks.warnings).extend(texts)
        return remarks


def _together(values: tuple[object, ...]) -> object:
    """Return the sum of several tables' counts, or a short list of their other values."""
    counts = [value for value in values if isinstance(value, int)]
    return sum(counts) if counts else listing(dict.fromkeys(values), 2)
