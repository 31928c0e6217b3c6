"""Which column of a table names the tips.

Where tips are named by numbers, row numbers and traits match them by accident, often better than the true names do.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

from torchthresh.io.tables.names import TipMatcher, is_number
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.remedies import Argument, Message, Remedy

_ENDING = r"s?([ ._]?(name|label|id|code|no\.?|number)s?)?"
_SPECIES = r"((genus|latin|tree)[ ._]?)?(species|spp?\.?|taxon|taxa|tip|otu|binomial|scientific)"
_SPECIMEN = r"(strain|isolate|sample|genome|accession|assembly|specimen|individual)"
SURELY_TAXA = re.compile(f"{_SPECIES}{_ENDING}", re.IGNORECASE)
PERHAPS_TAXA = re.compile(f"#? ?(({_SPECIES}|{_SPECIMEN}){_ENDING}|(name|label|id)s?)", re.IGNORECASE)
_ROW_NUMBERS = re.compile(r"|X(\.\d+)?|\.\.\.\d+|Unnamed: \d+(\.\d+)?|(?i:index|rows?|row[ ._]?names?|level_0|no\.?|#)")

Columns = Sequence[Sequence[str]]
_IF_NAMES = Remedy(" Give ", Argument("species"), " if they are the names.")


def are_row_numbers(name: str, values: Sequence[str]) -> bool:
    """Whether a column counts the rows; or, under a name that R or pandas gives to such a column, once did."""
    filled = [value for value in values if value]
    if not all(map(is_number, filled)):
        return False
    numbers = [int(value.partition(".")[0]) for value in filled]
    if _ROW_NUMBERS.fullmatch(name):
        return True
    return len(numbers) > 2 and numbers[0] <= 1 and all(after == before + 1 for before, after in pairwise(numbers))


def taxon_column(header: list[str], columns: Columns, found: list[int], tips: TipMatcher, species: str | None) -> int:
    """The column asked for, or that which names the most tips. `found` is how many each names, and not all 0."""
    shown = column_names(header)
    if species is not None:
        if species not in header + shown:
            raise ValueError(f"there is no column {species!r} to take names from. The columns are {listed(shown, 20)}.")
        return (header if species in header else shown).index(species)
    most = max(found)
    best = [at for at, count in enumerate(found) if count == most]
    by_number = all(is_number(tips.tip_names[tip]) for tip in tips.found_in(columns[best[0]]))
    if by_number:
        best = _numbered_candidates(header, columns, found, len(tips.tip_names))
    else:
        best = [at for at in best if PERHAPS_TAXA.fullmatch(header[at])] or best
    best = [at for at in best if SURELY_TAXA.fullmatch(header[at])] or best
    first = list(map(tips.find, columns[best[0]]))
    if any(list(map(tips.find, columns[at])) != first for at in best[1:]):
        raise ValueError(
            Message(
                f"columns {listed(shown[at] for at in best)} could each name the tips.",
                Remedy(" Give ", Argument("species"), " to choose."),
            )
        )
    if by_number and len(best) == 1:
        _check_numbered(header, columns, best[0])
    return best[0]


def column_names(header: list[str]) -> list[str]:
    return [name or f"V{at + 1}" for at, name in enumerate(header)]


def _numbered_candidates(header: list[str], columns: Columns, found: list[int], num_tips: int) -> list[int]:
    most = max(found)

    def could_be_names(at: int) -> bool:
        filled = [cell for cell in columns[at] if cell]
        distinct = len(set(filled))
        return 2 * found[at] > most and (distinct == len(filled) or (distinct > 2 and 2 * found[at] > num_tips))

    matching = [at for at, count in enumerate(found) if count]
    named = [at for at in matching if PERHAPS_TAXA.fullmatch(header[at])]
    others = [at for at in matching if at not in named and could_be_names(at)]
    if any(not are_row_numbers(header[at], columns[at]) or SURELY_TAXA.fullmatch(header[at]) for at in named):
        return named
    if named:  # Under "id", 1, 2, 3 may be names or row numbers, so any other column that could be names is a rival.
        return named + [at for at in others if not _ROW_NUMBERS.fullmatch(header[at])]
    if not others:
        shown = column_names(header)[found.index(max(found))]
        raise ValueError(
            Message(
                f"no column names the tips, which are numbers. Some of the values in {shown!r} match, but they repeat, "
                "as a trait's do.",
                _IF_NAMES,
            )
        )
    if others[0] == 0 and found[0] == max(found) and not are_row_numbers(header[0], columns[0]):
        return [0]
    return others


def _check_numbered(header: list[str], columns: Columns, chosen: int) -> None:
    if PERHAPS_TAXA.fullmatch(header[chosen]):
        return
    shown = column_names(header)[chosen]
    counts = are_row_numbers(header[chosen], columns[chosen])
    rivals = [name for name in header if PERHAPS_TAXA.fullmatch(name)]
    if rivals and (counts or chosen > 0):
        raise ValueError(
            Message(
                f"column {rivals[0]!r} names no tip. The numbers in {shown!r} match the tips', "
                "but perhaps by accident.",
                _IF_NAMES,
            )
        )
    in_order = all(float(before) < float(after) for before, after in pairwise(filter(is_number, columns[chosen])))
    if (counts and in_order) or chosen > 0:
        warn(
            Message(
                f"The numbers in column {shown!r} are taken as the tips' names, but may match them by accident.",
                Remedy(" Give ", Argument("species"), " to confirm it, or to choose another."),
            ),
            DataWarning,
        )
