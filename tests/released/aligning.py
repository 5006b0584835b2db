"""Line up two answers, so that a new row, column or line does not displace all that follow it.

A table's rows are matched by their labels, as in ``all_plain-table/answer/p_value/x1``. The lines
of a text are matched by their words. Those with no match are listed under ``new`` and ``gone``,
and the others under ``spacing``, which is all that can differ in them.
"""

from collections import Counter
from difflib import SequenceMatcher

PRESENT = "(present)"


def aligned(today, recorded):
    """Give both answers again, in a form in which the same path means the same figure."""
    if is_text(today) and is_text(recorded):
        return unmatched_lines(today, recorded)
    if is_table(today) and is_table(recorded):
        return aligned_tables(today, recorded)
    if isinstance(today, list) and isinstance(recorded, list):
        return aligned_parts(dict(enumerate(today)), dict(enumerate(recorded)))
    if isinstance(today, dict) and isinstance(recorded, dict):
        return aligned_parts(today, recorded)
    return today, recorded


def is_text(value):
    return isinstance(value, list) and all(isinstance(line, str) for line in value)


def is_table(value):
    return isinstance(value, dict) and "(index)" in value


def aligned_parts(today, recorded):
    """A part that only one side has counts as one difference, however large it is."""
    ours = dict.fromkeys(today, PRESENT)
    theirs = dict.fromkeys(recorded, PRESENT)
    for key in today.keys() & recorded.keys():
        ours[key], theirs[key] = aligned(today[key], recorded[key])
    return ours, theirs


def unmatched_lines(today, recorded):
    """A line whose words have changed, or that has changed places, is both gone and new."""
    ours = {"kind": "text"}
    theirs = {"kind": "text"}
    matcher = SequenceMatcher(a=words_of(recorded), b=words_of(today), autojunk=False)
    for change, start, stop, new_start, new_stop in matcher.get_opcodes():
        old_lines = range(start, stop)
        new_lines = range(new_start, new_stop)
        if change == "equal":
            for old, new in zip(old_lines, new_lines, strict=True):
                theirs[f"spacing/{old}"] = recorded[old]
                ours[f"spacing/{old}"] = today[new]
        else:
            theirs |= {f"gone/{old}": recorded[old] for old in old_lines}
            ours |= {f"new/{new}": today[new] for new in new_lines}
    return ours, theirs


def words_of(lines):
    return [tuple(line.split()) for line in lines]


def aligned_tables(today, recorded):
    """Compare the rows that both have. "(rows)" shows those that have come, gone or moved."""
    shared = set(row_labels(today)) & set(row_labels(recorded))
    return aligned_parts(by_label(today, shared), by_label(recorded, shared))


def row_labels(table):
    """Name each row by its feature, or else by its index. Repeats of a name are numbered."""
    seen = Counter()
    labels = []
    for label in map(str, table.get("feature", table["(index)"])):
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return labels


def by_label(table, shared):
    labels = row_labels(table)
    keyed = table | {"(rows)": labels}
    for column in table.get("(columns)", ["values"]):
        cells = zip(labels, table[column], strict=True)
        keyed[column] = {label: cell for label, cell in cells if label in shared}
    return keyed
