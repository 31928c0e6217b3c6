"""Tables with a column for each tip and a row for each gene or trait, as Roary, Panaroo and pyseer write them."""

from torchthresh.io.tables import cells
from torchthresh.io.tables.headers import filled
from torchthresh.io.tables.names import TipMatcher, is_number
from torchthresh.io.tables.table import Rows, Table
from torchthresh.io.tables.taxa import SURELY_TAXA
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.remedies import Argument, Message, Remedy

_ROWS_SEARCHED = 50
_ABOUT_A_GENE = {
    "non-unique gene name",
    "annotation",
    "no. isolates",
    "no. sequences",
    "avg sequences per isolate",
    "genome fragment",
    "order within fragment",
    "accessory fragment",
    "accessory order with fragment",
    "qc",
    "min group size nuc",
    "max group size nuc",
    "avg group size nuc",
}


def row_of_tips(rows: Rows, tips: TipMatcher, in_a_column: int) -> tuple[int, int] | None:
    """The row that names the tips, and how many it names, unless a column that names so many does better."""
    found = [tips.found_in(row) for row in rows[:_ROWS_SEARCHED]]
    count = max(map(len, found), default=0)
    if count < 2 or count <= in_a_column:
        return None
    at = [len(each) for each in found].index(count)
    if all(is_number(tips.tip_names[tip]) for tip in found[at]):
        # Numbered characters match such tips by accident, and so does a row of counts.
        is_first = not any(filled(row) > 1 for row in rows[:at])
        if not is_first or count <= 2 * in_a_column or SURELY_TAXA.fullmatch(rows[at][0].strip()):
            return None
    return at, count


def turned_table(lines: list[tuple[int, list[str]]], tips: TipMatcher, species: str | None) -> Table:
    """`lines` are the rows with their numbers, from the row of tips on. Each later row becomes a column."""
    header, lines = lines[0][1], [(line, row) for line, row in lines[1:] if row != lines[0][1]]
    if not lines:
        raise ValueError("its tips are in the columns, but it has no row below them.")
    if all(len(row) == len(header) + 1 and row[-1] for _, row in lines):  # R leaves the row names out of the header.
        header = ["", *header]
    for line, row in lines:
        if len(row) < filled(header) or any(row[len(header) :]):
            raise ValueError(
                f"row {line} does not fit the header's {counted(filled(header), 'column')}. "
                "Check that the file is whole, and quote cells that hold the separator."
            )
    about = [at for at, name in enumerate(header) if name.casefold() in _ABOUT_A_GENE and tips.find(name) < 0]
    others = [at for at, name in enumerate(header) if at not in about and tips.find(name) < 0]
    labels = _label_column(header, [row for _, row in lines], others, species)
    if unnamed := [line for line, row in lines if not row[labels]]:
        warn(f"Rows {listed(unnamed)} have no name, and are not used.", DataWarning)
        lines = [(line, row) for line, row in lines if row[labels]]
    taxa = [at for at, name in enumerate(header) if name and at != labels and at not in about]
    rows = [[row[at] for at in taxa] for _, row in lines]
    matched = [place for place, at in enumerate(taxa) if tips.find(header[at]) >= 0]
    if _lists_loci(rows, matched, is_pangenome=bool(about)):
        rows = [_presence(row) for row in rows]
    names = _distinct([cells.tidy(row[labels]) for _, row in lines])
    return Table([header[at] for at in taxa], dict(zip(names, rows, strict=True)), "the header", turned=True)


def _label_column(header: list[str], rows: Rows, others: list[int], species: str | None) -> int:
    """Which column names the traits, among the `others`, that are no tip's."""
    if species is not None:
        if species not in header or header.index(species) not in others:
            raise ValueError(
                Message(
                    f"its tips are in the columns, and {species!r} is not a column of the traits' names.",
                    Remedy(" Leave out ", Argument("species"), "."),
                )
            )
        return header.index(species)
    cells_of = {at: [row[at] if at < len(row) else "" for row in rows] for at in others}
    worded = [at for at in others if not all(map(cells.is_value, cells_of[at]))]
    genes = [at for at in others if header[at].casefold() == "gene" and any(cells_of[at])]
    first = [0] if 0 in others and any(cells_of[0]) else []
    # Under no heading, numbers in the first column may only count the rows.
    if choices := genes or (first if header[0] else []) or worded or first:
        return choices[0]
    raise ValueError("its tips are in the columns, so another column must name the traits. Add one.")


def _lists_loci(rows: Rows, matched: list[int], is_pangenome: bool) -> bool:
    """Whether a cell names a genome's copy of the gene, and is empty if there is none."""
    sample = [row[at] for row in rows[:: len(rows) // 200 + 1] for at in matched]
    words = [cell for cell in sample if not cells.is_value(cell)]
    tags = [word for word in words if any(map(str.isdigit, word))]
    if is_pangenome and 2 * max(len(tags), len(set(words))) > len(words):
        return True
    only_marks = is_pangenome and not words and not any("0" in row or "0.0" in row for row in rows)
    all_tags = len(words) > 2 and len(set(tags)) == len(words)
    if not (only_marks or all_tags) or not any("" in row for row in rows):
        return False
    warn("Its cells are taken to mark a gene as present, and an empty cell as absent.", DataWarning)
    return True


def _presence(row: list[str]) -> list[str]:
    codes = {"": "0", "0": "0", "-": "0", "NA": "", "?": ""}
    return [codes.get(cell, "1") for cell in row]


def _distinct(names: list[str]) -> list[str]:
    counts: dict[str, int] = {}
    found = []
    for name in names:
        counts[name] = counts.get(name, 0) + 1
        found.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    if repeated := [name for name, count in counts.items() if count > 1]:
        warn(f"Several rows are named {listed(repeated)}. A second is called '{repeated[0]} (2)'.", DataWarning)
    return found
