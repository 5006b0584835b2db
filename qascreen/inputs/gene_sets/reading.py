"""Read gene sets as people have them: GMT and GMX files, long tables, and mappings.

Each form is first turned into a list of `_ListedSet`, which is then checked in one place.
"""

import gzip
import io
import math
import os
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from qascreen.core import checks
from qascreen.errors import ScreenError, counted, listing, notice, quoted, warn_of
from qascreen.inputs.dataset import UserData
from qascreen.inputs.tables.columns import as_number
from qascreen.inputs.tables.conversion import is_table
from qascreen.inputs.tables.joined import as_covariates

# The headings of MSigDB's, decoupler's and clusterProfiler's long tables, in lower case and in
# order of preference.
SET_HEADINGS = ("source", "set", "gs_name", "geneset", "gene_set", "term", "pathway", "name")
GENE_HEADINGS = ("target", "gene_symbol", "genesymbol", "symbol", "gene")
WEIGHT_HEADINGS = ("weight", "mor", "sign")

# A gene with its weight, as Enrichr's files have them: "TP53,1.0".
_WEIGHTED_GENE = re.compile(r"(.+),\s*([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)", re.IGNORECASE)

# `str.splitlines` would also cut at characters that a description may hold.
_LINE_END = re.compile(r"\r*\n|\r")

# The first bytes of a file tell its packing and its encoding, whatever its name says.
_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK\x03\x04"
_UTF_16_STARTS = (b"\xff\xfe", b"\xfe\xff")

_Member = tuple[UserData, UserData]  # a gene and its weight, both still unchecked


class _ListedSet(NamedTuple):
    """A set as the user listed it, with any repeats."""

    name: Hashable
    members: list[_Member]


class GeneSets(NamedTuple):
    """The sets that the user passed."""

    weights: dict[Hashable, dict[str, float]]  # by set, and then by gene; none is 0
    remarks: list[str]  # what was left out or assumed in reading them


class Wanted(NamedTuple):
    """What the call needs of a set, which helps to tell whether a file has descriptions."""

    genes: Collection[str]  # those of the data
    min_size: int


def read_sets(sets: UserData, wanted: Wanted) -> GeneSets:
    """Read the `sets` of `gene_sets`."""
    remarks: list[str] = []
    listed = _list_sets(sets, wanted, remarks)
    if not listed:
        raise ScreenError(
            "sets maps each name to a list of genes, or is a long table of sets and genes, or the "
            "path of a GMT file."
        )

    if any(each.name == "" for each in listed):
        raise ScreenError(
            "A set has no name. Name it or, if a title stands above the names, remove that."
        )
    uses = Counter(each.name for each in listed)
    repeated = [name for name, count in uses.items() if count > 1]
    if repeated:
        raise ScreenError(
            f"More than one set is named {listing(repeated, most=100)}. Rename or drop the repeats."
        )

    weights = {each.name: _checked_weights(each) for each in listed}
    n_left_out = sum(len(each.members) - len(weights[each.name]) for each in listed)
    if n_left_out:
        mentions = counted(n_left_out, "mention")
        remarks.append(f"left out {mentions} of a gene: repeats, or weights of 0")
    return GeneSets(weights, remarks)


def _list_sets(sets: UserData, wanted: Wanted, remarks: list[str]) -> list[_ListedSet]:
    """Read any of the forms, adding to the `remarks`. What is none of them gives no sets."""
    if isinstance(sets, str | os.PathLike):
        return _from_file(Path(sets), wanted, remarks)
    if isinstance(sets, pd.Series) and not any(map(pd.api.types.is_list_like, sets)):
        # This is a long table whose index names the sets.
        return _from_long_columns(sets.index, sets, [1.0] * len(sets))
    if isinstance(sets, Mapping | pd.Series):
        return [_ListedSet(name, _members(genes)) for name, genes in sets.items()]
    if is_table(sets):
        return _from_table(as_covariates(sets))
    return []


def _checked_weights(listed: _ListedSet) -> dict[str, float]:
    """Map a set's genes to their weights, without the repeats and those of weight 0."""
    weights: dict[str, float] = {}
    for gene, weight in listed.members:
        is_number = isinstance(weight, float) or checks.is_number(weight)  # the first is quick
        if not is_number or not math.isfinite(weight):
            raise ScreenError(
                f"The genes of {quoted(listed.name)} must each map to a sign, such as 1 or -1, but "
                f"{quoted(gene)} has {quoted(weight)}."
            )
        if weight == 0:
            continue
        first_weight = weights.setdefault(str(gene), float(weight))
        if first_weight != weight:
            raise ScreenError(
                f"{quoted(listed.name)} lists {quoted(gene)} twice, with different weights. "
                "Keep one."
            )
    return weights


# Mappings and tables


def _members(genes: UserData) -> list[_Member]:
    """Read one set: a list of genes, or a mapping or Series from genes to their weights."""
    if not pd.api.types.is_list_like(genes):
        raise ScreenError(f"sets maps each name to a list of genes, and not to {quoted(genes)}.")
    if isinstance(genes, Mapping) or _is_series_of_weights(genes):
        members = list(genes.items())
    else:
        members = [(gene, 1.0) for gene in genes]
    return [(gene, weight) for gene, weight in members if not _is_missing(gene) and gene != ""]


def _is_series_of_weights(genes: object) -> bool:
    """Tell a Series of weights, indexed by gene, from a Series of genes, such as Entrez numbers."""
    if not isinstance(genes, pd.Series) or genes.dtype.kind not in "iuf":
        return False
    index_has_names = genes.index.dtype.kind not in "iu"
    return index_has_names or genes.abs().max() <= 1


def _is_missing(cell: object) -> bool:
    if isinstance(cell, str):  # the usual case, for which pandas is slow
        return False
    return pd.isna(cell) is True  # of a list, pandas would give an array


def _from_table(table: pd.DataFrame) -> list[_ListedSet]:
    """Read a long table, with a row for each set and gene, or one with a column for each set."""
    set_column = _find_heading(table, SET_HEADINGS)
    gene_column = _find_heading(table, GENE_HEADINGS)
    weight_column = _find_heading(table, WEIGHT_HEADINGS)

    if set_column is None or gene_column is None:
        # A long table's first column repeats the sets' names, and a list of genes has no repeats.
        n_columns = table.shape[1]
        if n_columns < 2 or table.iloc[:, 0].dropna().is_unique:
            return [_ListedSet(name, _members(genes.tolist())) for name, genes in table.items()]
        has_weights = n_columns == 3 and table.dtypes.iloc[2].kind in "iuf"
        if n_columns > 2 and not has_weights:
            raise ScreenError(
                f"It is unclear which of {listing(table.columns, 10)} hold the sets and the genes. "
                "Pass two columns, the set and then the gene, with any weight as a third."
            )
        set_column = table.columns[0]
        gene_column = table.columns[1]
        weight_column = table.columns[2] if has_weights else None

    weights = [1.0] * len(table) if weight_column is None else table[weight_column]
    return _from_long_columns(table[set_column], table[gene_column], weights)


def _find_heading(table: pd.DataFrame, headings: Iterable[str]) -> Hashable | None:
    """Return the label of the column with the first of some headings, in any letter case."""
    labels = {str(label).lower(): label for label in table.columns}
    for heading in headings:
        if heading in labels:
            return labels[heading]
    return None


def _from_long_columns(
    names: Iterable[Hashable], genes: Iterable[object], weights: Iterable[object]
) -> list[_ListedSet]:
    """Group the rows of a long table by set, in order of first appearance."""
    members: dict[Hashable, list[_Member]] = {}
    rows = zip(names, genes, weights, strict=True)
    for number, (name, gene, weight) in enumerate(rows, 1):
        if _is_missing(name) or _is_missing(gene):
            raise ScreenError(
                f"Row {number} of the sets lacks its set or its gene. Use sets.dropna()."
            )
        members.setdefault(name, []).append((gene, weight))
    return [_ListedSet(name, of_set) for name, of_set in members.items()]


# Files


def _from_file(path: Path, wanted: Wanted, remarks: list[str]) -> list[_ListedSet]:
    """Read a GMT file, a GMX file, or a long table that is split by tabs."""
    name, text = _unpacked_text(path)
    all_lines = _LINE_END.split(text)
    lines = {}  # by line number
    for number, line in enumerate(all_lines, 1):
        if line.strip() and not line.startswith("#"):
            lines[number] = line
    if not lines:
        raise ScreenError(
            f"{path.name} holds no sets: it is empty, or all comments. Check the file."
        )
    if ".gmx" in name.lower():
        from_names_on = all_lines[min(lines) - 1 :]
        return _from_gmt_rows(_gmx_as_gmt(from_names_on), wanted, remarks)

    rows = [_cells_of(line) for line in lines.values()]
    if all(len(row) == 1 for row in rows):
        raise ScreenError(
            f"Line {min(lines)} of {path.name} is not a name, a description and genes, "
            "split by tabs. Correct it, or read the file yourself and pass a table or a mapping."
        )
    headings = {cell.lower() for cell in rows[0]}
    if headings.intersection(SET_HEADINGS) and headings.intersection(GENE_HEADINGS):
        return _from_table(_long_table(lines.values()))
    return _from_gmt_rows(rows, wanted, remarks)


def _long_table(lines: Iterable[str]) -> pd.DataFrame:
    """Read lines that are split by tabs, without the spaces around their cells."""
    file = io.StringIO("\n".join(lines))
    table = pd.read_table(file, na_filter=False)  # a gene may be called NA
    table = table.map(lambda cell: cell.strip() if isinstance(cell, str) else cell)

    # One stray makes all the weights text, and an error should name only that one.
    weight_column = _find_heading(table, WEIGHT_HEADINGS)
    if weight_column is not None:
        table[weight_column] = table[weight_column].map(_number_if_possible)
    return table


def _number_if_possible(cell: object) -> object:
    number = as_number(cell)
    return cell if number is None else number


def _cells_of(line: str) -> list[str]:
    return [cell.strip(' "') for cell in line.split("\t")]


def _gmx_as_gmt(lines: list[str]) -> list[list[str]]:
    """Turn a GMX file, which has a column for each set, on its side.

    Its second line holds the descriptions, even if it is blank or looks like a comment.
    """
    genes = [line for line in lines[2:] if not line.startswith("#")]
    rows = [_cells_of(line) for line in [*lines[:2], *genes]]
    return pd.DataFrame(rows).fillna("").T.to_numpy().tolist()


def _from_gmt_rows(rows: list[list[str]], wanted: Wanted, remarks: list[str]) -> list[_ListedSet]:
    """Read rows as GSEA does: each holds a set's name, its description, and then its genes.

    The descriptions are taken for genes only if they look like genes, and the file would be of no
    use otherwise.
    """
    with_descriptions = []
    for name, *cells in rows:
        if name or any(cells):
            with_descriptions.append(_ListedSet(name, [_gene_and_weight(cell) for cell in cells]))

    as_gsea_does = [_from_place(listed, 1) for listed in with_descriptions]
    doubtful = _described_by_genes(with_descriptions, wanted.genes)
    if len(doubtful) <= len(with_descriptions) / 2:
        return as_gsea_does

    one_is_empty = not all(_from_place(listed, 1).members for listed in doubtful)
    all_are_too_small = all(len(listed.members) < wanted.min_size for listed in as_gsea_does)
    if one_is_empty or all_are_too_small:
        remarks.append("the file has no descriptions, so genes start right after each name")
        return [_from_place(listed, 0) for listed in with_descriptions]
    warn_of(_genes_as_descriptions(doubtful))
    return as_gsea_does


def _from_place(listed: _ListedSet, first: int) -> _ListedSet:
    """Keep a row's cells from some place on, but for the blank ones."""
    members = [(gene, weight) for gene, weight in listed.members[first:] if gene]
    return _ListedSet(listed.name, members)


def _described_by_genes(sets: list[_ListedSet], known_genes: Collection[str]) -> list[_ListedSet]:
    """List the sets whose first cell, the description, is a gene that they do not list again."""
    genes = set(known_genes)
    for listed in sets:
        genes.update(gene for gene, _ in listed.members[1:])
    genes.discard("")

    found = []
    for listed in sets:
        first, *others = [gene for gene, _ in listed.members] or [""]
        # A set that is named after a gene may repeat its name as its description.
        if first in genes and first != listed.name and first not in others:
            found.append(listed)
    return found


@notice("descriptions look like genes")
def _genes_as_descriptions(sets: list[_ListedSet]) -> Iterator[str]:
    descriptions = [listed.members[0][0] for listed in sets]
    yield (
        f"What follows each set's name was read as its description, as GSEA does, but looks like a "
        f"gene: {listing(descriptions, 3)}. If the file has no descriptions, each set has lost its "
        "first gene: put 'na' after each name, or pass a mapping."
    )


def _gene_and_weight(cell: str) -> tuple[str, float]:
    weighted = _WEIGHTED_GENE.fullmatch(cell)
    if weighted is None:
        return cell, 1.0
    return weighted[1], float(weighted[2])


def _unpacked_text(path: Path) -> tuple[str, str]:
    """Return a file's name and its text. For a zip archive, those of the one file in it."""
    name = path.name
    try:
        content = path.read_bytes()
        if content.startswith(_GZIP_START):
            content = gzip.decompress(content)
        elif content.startswith(_ZIP_START):
            name, content = _only_file_in(content, name)
    except (OSError, EOFError, zipfile.BadZipFile) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise ScreenError(
            f"The sets cannot be read from {str(path)!r} ({cause}). Check the path."
        ) from None
    encoding = "utf-16" if content.startswith(_UTF_16_STARTS) else "utf-8-sig"
    return name, content.decode(encoding, errors="replace")


def _only_file_in(zipped: bytes, archive_name: str) -> tuple[str, bytes]:
    """Return the name and content of an archive's file. Folders and macOS's notes do not count."""
    archive = zipfile.ZipFile(io.BytesIO(zipped))
    files = []
    for name in archive.namelist():
        if not name.endswith("/") and not name.startswith("__MACOSX"):
            files.append(name)
    if len(files) != 1:
        raise ScreenError(f"{archive_name} holds {listing(files)}. Unpack it, and name one file.")
    return files[0], archive.read(files[0])
