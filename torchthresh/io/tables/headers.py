"""In rows of cells, which row is the header and which column holds the taxa."""

import re
from collections import Counter

from torchthresh.io.tables import cells
from torchthresh.io.tables.names import TipMatcher
from torchthresh.messages import listed

Rows = list[list[str]]
_TAXA = (
    r"((genus|latin|tree)[ ._]?)?(species|spp?\.?|taxon|taxa|tip|otu|binomial|scientific)s?([ ._]?(name|label|id)s?)?"
)
_SURELY_TAXA = re.compile(_TAXA, re.IGNORECASE)
_PERHAPS_TAXA = re.compile(f"{_TAXA}|(name|label)s?", re.IGNORECASE)
_BINOMIAL = re.compile(r"[A-Z][a-z]+[ _][a-z]+\.?([ _]\S+)?")


def filled(row: list[str]) -> int:
    """The length without trailing empty cells."""
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def tips_found(rows: Rows, tips: TipMatcher) -> list[int]:
    """How many tips each column names."""
    found: list[set[int]] = [set() for _ in range(max(map(len, rows), default=0))]
    for row in rows:
        for seen, cell in zip(found, row, strict=False):
            seen.add(tips.find(cell.strip()))
    return [len(seen - {-1}) for seen in found]


def header_row(above: Rows, body: Rows, taxa: int) -> int | None:
    """Which of the rows above the first tip's is the header. Titles come before it, and taxa not in the tree after."""
    width = Counter(map(filled, body)).most_common(1)[0][0]
    seen = [{row[column] for row in body if column < len(row)} for column in range(max(map(len, body)))]

    def is_value(cell: str) -> bool:
        return cells.is_missing(cell) or cells.number(cell.replace(",", ".")) is not None

    # A column of free text, with a new word in most rows, says nothing of whether a row belongs.
    telling = [
        at
        for at, values in enumerate(seen)
        if at != taxa and (len(values) < max(3, len(body) / 2) or any(map(is_value, values)))
    ]

    def like_data(row: list[str]) -> bool:
        if taxa >= len(row) or not row[taxa]:
            return False
        alike = [row[at] in seen[at] or is_value(row[at]) for at in telling if at < len(row)]
        return len(row) >= width and (2 * sum(alike) > len(alike) or bool(_BINOMIAL.fullmatch(row[taxa])))

    wide = [at for at, row in enumerate(above) if filled(row) >= width]
    named = [
        at
        for at, row in enumerate(above)
        if filled(row) > 1 and any(map(_PERHAPS_TAXA.fullmatch, row[max(0, taxa - 1) : taxa + 1]))
    ]
    others = [at for at, row in enumerate(above) if not like_data(row) and not row[0].startswith("#")]
    for candidates in named, [at for at in others if at in wide], others:
        if candidates:
            return candidates[-1]
    return wide[0] if wide else None


def lacks_row_names(header: list[str], body: Rows, taxa: int) -> bool:
    """R's write.table leaves the column of row names out of the header.

    A separator at the end of each row is not that.
    """
    one_short = all(len(row) == len(header) + 1 for row in body) and any(row[-1] for row in body)
    return one_short and not (taxa < len(header) and _SURELY_TAXA.fullmatch(header[taxa]))


def are_row_numbers(name: str, values: list[str]) -> bool:
    return not name and all(map(str.isdigit, values))


def taxon_column(header: list[str], rows: Rows, tips: TipMatcher, species: str | None) -> int | None:
    """The column asked for, or that which names the most tips. None if none names any."""
    if species is not None:
        if species not in header:
            raise ValueError(
                f"there is no column {species!r} to take species from. The columns are {listed(header, 20)}."
            )
        return header.index(species)
    found = tips_found(rows, tips)
    if not any(found):
        return None
    best = [column for column, count in enumerate(found) if count == max(found)]
    # Where tips are named by numbers, row numbers match them by accident, and often better than the true names do.
    if are_row_numbers(header[best[0]], [row[best[0]] for row in rows]):
        rivals = [at for at, count in enumerate(found) if count and at != best[0]]
        best += [
            at
            for at in rivals
            if _PERHAPS_TAXA.fullmatch(header[at])
            or (2 * found[at] > max(found) and len({row[at] for row in rows}) == len(rows))
        ]
    best = [column for column in best if _PERHAPS_TAXA.fullmatch(header[column])] or list(dict.fromkeys(best))
    if any(tips.find(row[column]) != tips.find(row[best[0]]) for column in best[1:] for row in rows):
        raise ValueError(
            f"columns {listed(header[column] for column in best)} all name the tips. Give species to choose."
        )
    return best[0]
