"""Read gene sets as people have them: GMT and GMX files, long tables, and mappings."""

import gzip
import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.errors import ScreenError, counted, listing, quoted
from qascreen.inputs.tables.joined import as_covariates
from qascreen.inputs.tables.table import is_table

# The headings of MSigDB's, decoupler's and clusterProfiler's long tables, in lower case.
HEADINGS = (
    ("source", "set", "gs_name", "geneset", "gene_set", "term", "pathway", "name"),
    ("target", "gene_symbol", "genesymbol", "symbol", "gene"),
    ("weight", "mor", "sign"),
)
_WEIGHTED = re.compile(r"(.+),\s*([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)", re.IGNORECASE)
Listed = list[tuple[Hashable, list[tuple[Any, Any]]]]  # each set's genes, with their weights


class Sets(NamedTuple):
    """Each set's genes with their weights, and what was left out or assumed in reading them."""

    weights: dict[Hashable, dict[str, float]]
    remarks: list[str]


def read_sets(sets: Any, known: Collection[str]) -> Sets:
    """Read them. The `known` genes of the data tell a description from a gene."""
    remarks: list[str] = []
    if isinstance(sets, str | os.PathLike):
        listed = _from_file(Path(sets), known, remarks)
    elif isinstance(sets, pd.Series) and not any(map(pd.api.types.is_list_like, sets)):
        listed = _from_long(sets.index, sets, [1.0] * len(sets))
    elif isinstance(sets, Mapping | pd.Series):
        listed = [(name, _members(own)) for name, own in sets.items()]
    else:
        listed = _from_table(as_covariates(sets)) if is_table(sets) else []
    if not listed:
        raise ScreenError(
            "sets maps each name to a list of genes, or is a long table of sets and genes, or the "
            "path of a GMT file."
        )
    if repeated := [name for name, n in Counter(name for name, _ in listed).items() if n > 1]:
        raise ScreenError(
            f"More than one set is named {listing(repeated, most=100)}. Rename or drop the repeats."
        )
    weights = {name: _weighed(name, own) for name, own in listed}
    if lost := sum(len(own) - len(weights[name]) for name, own in listed):
        remarks.append(f"left out {counted(lost, 'mention')} of a gene: repeats, or weights of 0")
    return Sets(weights, remarks)


def _members(genes: Any) -> list[tuple[Any, Any]]:
    if not pd.api.types.is_list_like(genes):
        raise ScreenError(f"sets maps each name to a list of genes, and not to {quoted(genes)}.")
    signs = isinstance(genes, pd.Series) and genes.dtype.kind in "iuf"
    signs = signs and (genes.index.dtype.kind not in "iu" or genes.abs().max() <= 1)
    pairs = genes.items() if signs or isinstance(genes, Mapping) else ((g, 1.0) for g in genes)
    return [pair for pair in pairs if pd.isna(pair[0]) is not True and pair[0] != ""]


def _weighed(name: Hashable, members: list[tuple[Any, Any]]) -> dict[str, float]:
    found: dict[str, float] = {}
    for gene, weight in members:
        if not (checks.is_number(weight) and abs(weight) < np.inf):
            raise ScreenError(
                f"The genes of {quoted(name)} must each map to a sign, such as 1 or -1, but "
                f"{quoted(gene)} has {quoted(weight)}."
            )
        if weight and found.setdefault(str(gene), float(weight)) != weight:
            raise ScreenError(
                f"{quoted(name)} lists {quoted(gene)} twice, with different weights. Keep one."
            )
    return found


def _from_table(table: pd.DataFrame) -> Listed:
    """Read a long table, or one with a column for each set."""
    lower = {str(label).lower(): label for label in table.columns}
    named = [next((lower[h] for h in own if h in lower), None) for own in HEADINGS]
    if None in named[:2]:
        first = table.iloc[:, 0].dropna() if table.shape[1] > 1 else None
        if first is None or first.is_unique:
            return [(name, _members(own.tolist())) for name, own in table.items()]
        weighted = table.shape[1] == 3 and table.dtypes.iloc[2].kind in "iuf"
        if table.shape[1] > 2 + weighted:
            raise ScreenError(
                f"It is unclear which of {listing(table.columns, 10)} hold the sets and the genes. "
                "Pass two columns, the set and then the gene, with any weight as a third."
            )
        named = [*table.columns, None][:3]
    weights = [1.0] * len(table) if named[2] is None else table[named[2]]
    return _from_long(table[named[0]], table[named[1]], weights)


def _from_long(names: Iterable[Any], genes: Iterable[Any], weights: Iterable[Any]) -> Listed:
    found: dict[Hashable, list[tuple[Any, Any]]] = {}
    for row, (name, gene, weight) in enumerate(zip(names, genes, weights, strict=True), 1):
        if pd.isna(name) is True or pd.isna(gene) is True:
            raise ScreenError(
                f"Row {row} of the sets lacks its set or its gene. Use sets.dropna()."
            )
        found.setdefault(name, []).append((gene, weight))
    return [*found.items()]


def _from_file(path: Path, known: Collection[str], remarks: list[str]) -> Listed:
    name, text = _text_of(path)
    numbered = enumerate(text.splitlines(), 1)
    lines = {k: line for k, line in numbered if line.strip() and not line.startswith("#")}
    rows = [[cell.strip(' "') for cell in line.split("\t")] for line in lines.values()]
    if not rows:
        raise ScreenError(
            f"{path.name} holds no sets: it is empty, or all comments. Check the file."
        )
    if max(map(len, rows)) < 2 and ".gmx" not in name:
        raise ScreenError(
            f"Line {next(iter(lines))} of {path.name} is not a name, a description and genes, "
            "split by tabs. Correct it, or read the file yourself and pass a table or a mapping."
        )
    if ".gmx" in name:  # it has a column for each set
        rows = pd.DataFrame(rows).fillna("").T.to_numpy().tolist()
    elif all(any(cell.lower() in own for cell in rows[0]) for own in HEADINGS[:2]):
        return _from_table(pd.read_table(io.StringIO("\n".join(lines.values())), na_filter=False))
    cells = [[_gene(cell) for cell in row[1:]] for row in rows]
    genes = {*known, *(gene for own in cells for gene, _ in own[1:])} - {""}
    seconds = [row[0] != own[0][0] in genes for row, own in zip(rows, cells, strict=True) if own]
    if undescribed := sum(seconds) > len(seconds) / 2:
        remarks.append("the file has no descriptions, so genes start right after each name")
    pairs = zip(rows, cells, strict=True)
    return [(row[0], [c for c in own[not undescribed :] if c[0]]) for row, own in pairs if any(row)]


def _gene(cell: str) -> tuple[str, float]:
    weighted = _WEIGHTED.fullmatch(cell)
    return (weighted[1], float(weighted[2])) if weighted else (cell, 1.0)


def _text_of(path: Path) -> tuple[str, str]:
    """Unpack and decode a file. Give its name too, in lower case."""
    try:
        name, raw = path.name, path.read_bytes()
        if raw[:2] == b"\x1f\x8b":
            raw = gzip.decompress(raw)
        elif raw[:4] == b"PK\x03\x04":
            archive = zipfile.ZipFile(io.BytesIO(raw))
            files = [n for n in archive.namelist() if not re.search("/$|^__MACOSX", n)]
            if len(files) != 1:
                raise ScreenError(f"{name} holds {listing(files)}. Unpack it, and name one file.")
            name, raw = files[0], archive.read(files[0])
    except (OSError, EOFError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or error
        raise ScreenError(
            f"The sets cannot be read from {str(path)!r} ({cause}). Check the path."
        ) from None
    wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    return name.lower(), raw.decode("utf-16" if wide else "utf-8-sig", "replace")
