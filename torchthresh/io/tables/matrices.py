"""NEXUS character matrices as tables."""

import re
from collections.abc import Iterator
from dataclasses import replace

from torchthresh.io import nexus
from torchthresh.io.tables import cells, characters
from torchthresh.io.tables.characters import Alphabet, Labels, Matrix, Split
from torchthresh.io.tables.table import Table
from torchthresh.tree.newick import QUOTED, unquoted, without_comments

_WORD = re.compile(f"({QUOTED})|({characters.WORD})")
_SETTING = re.compile(r"""(\w+)(?:\s*=\s*("[^"]*"|'[^']*'|\w+\s*\([^)]*\)|\S+))?""")
_MOLECULES = {"dna": "dna", "nucleotide": "dna", "rna": "rna", "protein": "protein"}


def matrix_table(text: str) -> Table:
    """All the file's matrices side by side."""
    try:
        matrices = [(block.matrix(), block.labels()) for block in _blocks(text)]
    except ValueError as error:
        raise ValueError(f"the matrix is not valid NEXUS: {error}. Check NTAX, NCHAR and SYMBOLS.") from error
    if not matrices:
        raise ValueError("this NEXUS file has no character matrix. Is it the tree file?")
    return characters.side_by_side(matrices)


def _blocks(text: str) -> Iterator["_Block"]:
    commands: dict[str, str] = {}
    taxa: list[str] = []
    for block, name, body in nexus.commands(text):
        if name == "taxlabels":
            taxa = [word for word, _ in nexus.tokens(body)]
        if block in ("characters", "data"):
            commands = {} if name == "begin" else commands | {name: without_comments(body)}
            if name == "matrix":
                yield _Block(commands, taxa)


def _settings(body: str) -> dict[str, str]:
    return {name.lower(): value.strip("\"'") for name, value in _SETTING.findall(body)}


class _Block:
    """
    Args:
        commands: The body of each, by name.
        taxa: Those that the file has declared so far.
    """

    def __init__(self, commands: dict[str, str], taxa: list[str]) -> None:
        self.commands, self.taxa = commands, taxa
        self.format = _settings(commands.get("format", ""))
        self.kind = self.format.get("datatype", "standard").lower()
        sizes = {
            name: int(value) for name, value in _settings(commands.get("dimensions", "")).items() if value.isdigit()
        }
        if "nchar" not in sizes:
            raise ValueError("it lacks DIMENSIONS with NCHAR")
        self.width, self.num_taxa = sizes["nchar"], sizes.get("ntax")
        self.symbols = characters.expand_ranges("".join(self.format.get("symbols", "").split()))

    def matrix(self) -> Matrix:
        in_words = self.kind == "continuous" or self._has("tokens")
        rows = self._rows(characters.whole_word if in_words else characters.symbols_of)
        if self.kind == "continuous":
            return characters.decoded(rows, self._number, self.format.get("matchchar", ""))
        if in_words:
            return characters.decoded(rows, self._token, self.format.get("matchchar", ""))
        matrix: Matrix = {name: [] for name in rows}
        for kind, start, end in self._parts():
            part = {name: row[start:end] for name, row in rows.items()}
            part = characters.decoded(part, self._alphabet(kind).meaning, self.format.get("matchchar", "."))
            for name, row in part.items():
                matrix[name] += row
        return matrix

    def labels(self) -> Labels:
        labels: dict[int, tuple[str, list[str]]] = {}
        plain_list = nexus.tokens(self.commands.get("charlabels", ""))
        numbered = self.commands.get("charstatelabels", "")
        if (",", False) in plain_list and plain_list[0][0].isdigit():
            numbered = self.commands["charlabels"]
        else:
            words = [word for word, quoted in plain_list if quoted or word != ","]
            labels = {number: (word, []) for number, word in enumerate(words, start=1)}
        for entry in nexus.split_at(nexus.tokens(numbered, ",/"), ","):
            head, *tail = ([word for word, _ in part] for part in nexus.split_at(entry, "/"))
            if head and head[0].isdigit():
                labels[int(head[0])] = " ".join(head[1:]), [word for part in tail for word in part]
        for entry in nexus.split_at(nexus.tokens(self.commands.get("statelabels", "")), ","):
            if entry and entry[0][0].isdigit():
                number = int(entry[0][0])
                labels[number] = labels.get(number, ("", []))[0], [word for word, _ in entry[1:]]
        symbols = self.symbols or "0123456789"
        return {
            number: (
                "" if label == "_" else cells.tidy(label),
                {symbol: state for symbol, state in zip(symbols, states, strict=False) if state.strip("_ ")},
            )
            for number, (label, states) in labels.items()
        }

    def _has(self, setting: str) -> bool:
        return self.format.get(setting, "no").lower() not in ("no", "false")

    def _rows(self, split: Split) -> Matrix:
        lines = [
            [unquoted(quoted) if quoted else bare for quoted, bare in _WORD.findall(line)]
            for line in self.commands["matrix"].split("\n")
            if line.strip()
        ]
        turned = self._has("transpose")
        unlabelled = self._has("nolabels") or self.format.get("labels", "").lower() == "no"
        if (turned or unlabelled) and not self.taxa:
            raise ValueError("it needs TAXLABELS, since its rows do not name the taxa")
        count, width = (self.width, len(self.taxa)) if turned else (self.num_taxa, self.width)
        if unlabelled:
            names = [str(number) for number in range(self.width)] if turned else self.taxa
            lines = [[names[at % len(names)], *line] for at, line in enumerate(lines)]
        try:
            rows = self._laid_out(lines, count, width, split, self._has("interleave"))
        except ValueError as error:
            try:  # Files often say nothing of their layout, or say it wrongly.
                rows = self._laid_out(lines, count, width, split, not self._has("interleave"))
            except ValueError:
                raise error from None
        if not turned:
            return rows
        if "charlabels" not in self.commands and not unlabelled:
            self.commands = self.commands | {"charlabels": " ".join(f'"{name}"' for name in rows)}
        return dict(zip(self.taxa, map(list, zip(*rows.values(), strict=True)), strict=True))

    @staticmethod
    def _laid_out(lines: list[list[str]], count: int | None, width: int, split: Split, interleaved: bool) -> Matrix:
        if interleaved:
            return characters.checked(characters.interleaved(lines, split), count, width)
        words = (word for line in lines for word in line)
        return characters.checked(characters.sequential(words, width, split), count, width)

    def _parts(self) -> list[tuple[str, int, int]]:
        """Each run of characters of one type. MrBayes writes mixed(standard:1-20,dna:21-900)."""
        if not self.kind.startswith("mixed"):
            return [(self.kind, 0, self.width)]
        found = re.findall(r"(\w+)\s*:\s*(\d+)(?:\s*-\s*(\d+))?", self.kind)
        parts = sorted(((kind, int(first) - 1, int(last or first)) for kind, first, last in found), key=lambda p: p[1])
        if [0, *(end for _, _, end in parts)] != [*(start for _, start, _ in parts), self.width]:
            raise ValueError("the ranges of its mixed DATATYPE do not cover each character once")
        return parts

    def _alphabet(self, kind: str) -> Alphabet:
        if kind in _MOLECULES:
            alphabet = Alphabet.named(_MOLECULES[kind])
        else:
            alphabet = Alphabet("", respect_case=self._has("respectcase"))
        equates = re.findall(rf"(\S)\s*=\s*({characters.GROUP}|\S)", self.format.get("equate", ""))
        declared = self.format.get("missing", "") + self.format.get("gap", "")
        return replace(
            alphabet,
            symbols=f"{alphabet.symbols}{self.symbols}",
            missing=alphabet.missing + declared,
            equates={**alphabet.equates, **{code: re.sub(r"[\s,(){}]", "", states) for code, states in equates}},
        )

    def _token(self, cell: str) -> str:
        return "" if cell in ("?", "-", self.format.get("missing"), self.format.get("gap")) else cell

    def _number(self, cell: str) -> str:
        if not cells.is_value(self._token(cell)):
            raise ValueError(f"{cell[:40]!r} is not a number")
        return self._token(cell)
