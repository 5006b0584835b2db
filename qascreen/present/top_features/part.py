"""Some columns of the table of top features, with their footnotes."""

from dataclasses import dataclass, field

from qascreen.run.protocol import Columns

ON_NORMAL_SCORES = (
    'normal score: the rank on a normal scale. estimates(scale="raw") is per plain SD.'
)


@dataclass
class TablePart:
    """Each column has a value for each feature that is listed."""

    columns: Columns = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)  # the reader's words for some columns
