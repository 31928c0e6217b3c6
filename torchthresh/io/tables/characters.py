"""What all character matrices share: a name, and then a symbol or a group of them for each character."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from torchthresh.io.tables.names import plain
from torchthresh.io.tables.table import Table

Matrix = dict[str, list[str]]
"""Each taxon's cells."""
Split = Callable[[str], list[str]]
"""From a word to its cells."""
Labels = Mapping[int, tuple[str, Mapping[str, str]]]
"""By character number from 1, its label and the labels of its symbols."""

GROUP = r"\([^()]*\)|\{[^{}]*\}|\[[^\[\]]*\]"
WORD = rf"(?:{GROUP}|\S)+"
_CELL = re.compile(rf"{GROUP}|\S")


def symbols_of(word: str) -> list[str]:
    return list(word) if word.isalnum() else _CELL.findall(word)


def whole_word(word: str) -> list[str]:
    return [word]


@dataclass
class Alphabet:
    """What each cell of a matrix means."""

    symbols: str | None = None
    """Those that there may be, besides digits. None allows any letter."""
    missing: str = "?-"
    equates: Mapping[str, str] = field(default_factory=dict)
    respect_case: bool = False

    @classmethod
    def named(cls, kind: str) -> "Alphabet":
        """That of "dna", "rna" or "protein", with the IUPAC's codes for ambiguity."""
        from Bio.Data import IUPACData

        if kind == "protein":
            return cls(IUPACData.protein_letters + "*UO", "?-X", {"B": "DN", "Z": "EQ", "J": "IL"})
        codes = IUPACData.ambiguous_rna_values if kind == "rna" else IUPACData.ambiguous_dna_values
        ambiguous = {code: bases for code, bases in codes.items() if 1 < len(bases) < 4}
        return cls("ACGTU", "?-NX", ambiguous)

    @classmethod
    def guessed(cls, rows: Iterable[list[str]]) -> "Alphabet":
        """For a file that does not say."""
        text = "".join("".join(row[:2000]) for row in rows).upper()
        used = set(text)
        letters = sum(text.count(symbol) for symbol in used if symbol.isalpha())
        if any(map(str.isdigit, used)):
            return cls()
        if sum(map(text.count, "ACGTUN")) >= 0.9 * letters:
            return cls.named("rna" if "U" in used else "dna")
        return cls.named("protein") if len(used & set("EFILPQ")) > 2 else cls()

    def meaning(self, cell: str) -> str:
        """As a table would have it: "" if it is missing, and 0/1 if it is ambiguous."""
        inner = re.sub(r"[\s,/&]", "", cell[1:-1]) if len(cell) > 1 else cell
        states: set[str] = set()
        for symbol in map(self._spelt, expand_ranges(inner)):
            for each in map(self._spelt, self.equates.get(symbol, symbol)):
                if each in self.missing:
                    return ""
                if not (each.isdigit() or (each.isalpha() if self.symbols is None else each in self.symbols)):
                    raise ValueError(f"{each!r} is not among its symbols")
                states.add(each)
        return "/".join(sorted(states))

    def _spelt(self, symbol: str) -> str:
        known = [*(self.symbols or ""), *self.missing, *self.equates]
        if self.respect_case or symbol in known:
            return symbol
        return symbol.lower() if symbol.lower() in known else symbol.upper()


def expand_ranges(symbols: str) -> str:
    """0~3 is 0123."""
    return re.sub(r"(\w)~(\w)", lambda ends: "".join(map(chr, range(ord(ends[1]), ord(ends[2]) + 1))), symbols)


def sequential(words: Iterable[str], width: int, split: Split) -> Matrix:
    """Each name is followed by all its cells, on any number of lines."""
    matrix: Matrix = {}
    row: list[str] | None = None
    for word in words:
        if row is not None and len(row) < width:
            row += split(word)
        elif row is not None and len(row) > width:
            break
        elif word in matrix:
            raise ValueError(f"it has two rows for {word!r}")
        else:
            row = matrix[word] = []
    return matrix


def interleaved(lines: Iterable[Sequence[str]], split: Split) -> Matrix:
    """Each line has a name, and the next few of its cells."""
    matrix: Matrix = {}
    spelling: dict[str, str] = {}
    for name, *words in lines:
        row = matrix.setdefault(spelling.setdefault(plain(name), name), [])
        for word in words:
            row += split(word)
    return matrix


def checked(matrix: Matrix, num_taxa: int | None, width: int) -> Matrix:
    for name, row in matrix.items():
        if len(row) != width:
            raise ValueError(f"it does not have {width} characters for {name[:60]!r}, but {len(row)}")
    if num_taxa is not None and len(matrix) != num_taxa:
        raise ValueError(f"it does not have {num_taxa} taxa, but {len(matrix)}")
    return matrix


def decoded(matrix: Matrix, meaning: Callable[[str], str], match: str = ".") -> Matrix:
    """A cell that is the `match` symbol stands for the first taxon's."""
    first = next(iter(matrix.values()), [])
    meanings: dict[str, str] = {}
    found = {}
    for name, row in matrix.items():
        if match in row:
            row = [above if cell == match else cell for cell, above in zip(row, first, strict=True)]
        try:
            meanings |= {cell: meaning(cell) for cell in sorted(set(row) - meanings.keys())}
        except ValueError as error:
            raise ValueError(f"in the row of {name[:60]!r}, {error}") from None
        found[name] = list(map(meanings.__getitem__, row))
    return found


def side_by_side(matrices: Iterable[tuple[Matrix, Labels]]) -> Table:
    """A column is named by its character's label, or else by its number."""
    matrices = list(matrices)
    names: dict[str, str] = {}
    for matrix, _ in matrices:
        for name in matrix:
            names.setdefault(plain(name), name)
    table = Table(list(names.values()), {}, "the matrix", numbered=True)
    for matrix, labels in matrices:
        by_name = {plain(name): row for name, row in matrix.items()}
        if len(by_name) < len(matrix):
            raise ValueError("two of the matrix's names differ only in spaces or quotes. Rename one.")
        blank = [""] * max(map(len, matrix.values()), default=0)
        for index, values in enumerate(zip(*(by_name.get(name, blank) for name in names), strict=True), start=1):
            label, states = labels.get(index, ("", {}))
            number = len(table.columns) + 1
            column = label or str(number)
            column = f"{column} ({number})" if column in table.columns else column
            table.columns[column], table.state_labels[column] = values, dict(states)
    return table
