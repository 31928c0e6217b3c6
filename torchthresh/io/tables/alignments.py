"""PHYLIP, TNT and FASTA matrices as tables."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from torchthresh.io.tables import cells, characters
from torchthresh.io.tables.characters import Alphabet, Labels, Matrix, Split
from torchthresh.io.tables.names import TipMatcher, is_number
from torchthresh.io.tables.table import Table

_PHYLIP = re.compile(r"\s*(\d+)[ \t]+(\d+)(?:[ \t]+[A-Za-z])*[ \t]*\n")
_TNT = re.compile(r"(?:^|;)\s*xread\s*(?:'[^']*')?\s*(\d+)\s+(\d+)\s", re.IGNORECASE | re.MULTILINE)
_TNT_SYMBOLS = "0123456789ABCDEFGHIJKLMNOPQRSTUV"
_STRICT_NAME = 10


def alignment_table(text: str, tips: TipMatcher) -> Table | None:
    """None if the text is in none of these formats."""
    if re.match(r"\s*(;.*\n\s*)*>", text):
        return _read("FASTA", lambda: [(_fasta(text, tips), {})])
    if "xread" in text.lower() and (start := _TNT.search(text)):
        return _read("TNT", lambda: _tnt(text, start))
    if (sizes := _PHYLIP.match(text)) and int(sizes[1]) > 1:
        try:
            return _read("PHYLIP", lambda: [(_phylip(text[sizes.end() :], int(sizes[1]), int(sizes[2]), tips), {})])
        except ValueError:
            if not any(
                map(is_number, tips.tip_names)
            ):  # Else it may be the first row of a table, with a number for a name.
                raise
    return None


def _read(form: str, matrices: Callable[[], list[tuple[Matrix, Labels]]]) -> Table:
    try:
        return characters.side_by_side(matrices())
    except ValueError as error:
        raise ValueError(f"the matrix is not valid {form}: {error}. Check that the file is whole.") from error


def _fasta(text: str, tips: TipMatcher) -> Matrix:
    matrix: Matrix = {}
    for record in re.split(r"(?m)^[ \t]*>", text)[1:]:
        title, _, sequence = record.partition("\n")
        # A description may follow the name.
        first_word = (title.split() or [""])[0]
        name = first_word if tips.find(title.strip()) < 0 <= tips.find(first_word) else title.strip()
        if name in matrix:
            raise ValueError(f"it has two sequences for {name!r}")
        matrix[name] = characters.symbols_of("".join(sequence.split()))
    characters.checked(matrix, None, len(next(iter(matrix.values()))))
    return characters.decoded(matrix, Alphabet.guessed(matrix.values()).meaning)


def _phylip(text: str, num_taxa: int, width: int, tips: TipMatcher) -> Matrix:
    """The file does not say how it is laid out, so this takes the reading that fits and names the most tips."""
    lines = [line for line in text.split("\n") if line.strip()]
    readings, errors = [], []
    for split in characters.symbols_of, characters.whole_word:
        for reading in _phylip_layouts(lines, num_taxa, width, split):
            try:
                matrix = characters.checked(reading(), num_taxa, width)
                meaning = _number if split is characters.whole_word else Alphabet.guessed(matrix.values()).meaning
                readings.append(characters.decoded(matrix, meaning))
            except ValueError as error:
                errors.append(error)
                continue
            if len(tips.found_in(matrix)) == num_taxa:
                return readings[-1]
    if not readings:
        raise errors[0]
    return max(readings, key=lambda matrix: len(tips.found_in(matrix)))


def _phylip_layouts(lines: list[str], num_taxa: int, width: int, split: Split) -> Iterator[Callable[[], Matrix]]:
    def words(line: str) -> list[str]:
        return re.findall(characters.WORD, line)

    def strict(line: str) -> list[str]:
        return [line[:_STRICT_NAME].strip(), *words(line[_STRICT_NAME:])]

    def one_after_another(named: Callable[[str], list[str]]) -> Matrix:
        found: list[str] = []
        lacking = 0
        for line in lines:
            more = words(line) if lacking > 0 else named(line)
            data = more if lacking > 0 else more[1:]
            lacking = (lacking if lacking > 0 else width) - sum(len(split(word)) for word in data)
            found += more
        return characters.sequential(found, width, split)

    def in_blocks(named: Callable[[str], list[str]]) -> Matrix:
        """Only the first block has names."""
        first = [named(line) for line in lines[:num_taxa]]
        later = [[first[at % num_taxa][0], *words(line)] for at, line in enumerate(lines[num_taxa:]) if first]
        return characters.interleaved(first + later, split)

    for named in words, strict:
        yield partial(one_after_another, named)
        yield partial(in_blocks, named)
    yield partial(characters.interleaved, map(words, lines), split)


def _number(cell: str) -> str:
    """A range, as TNT allows, is left for its column to refuse if that is used."""
    if not all(map(cells.is_value, re.split(r"(?<=\d)-", cell))):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return cell


def _tnt(text: str, start: re.Match[str]) -> list[tuple[Matrix, Labels]]:
    width, num_taxa = int(start[1]), int(start[2])
    body, _, rest = re.sub(r"(?<!\S)'[^']*'", " ", text[start.end() :]).partition(";")
    declared = re.search(r"nstates\s+(cont|dna|prot)", text[: start.start() + 1], re.IGNORECASE)
    pieces = re.split(r"&\s*(?:\[([^\]]*)\])?", body)
    blocks = [(kind, block) for kind, block in zip([None, *pieces[1::2]], pieces[::2], strict=True) if block.strip()]
    labels = _tnt_labels(rest)
    found: list[tuple[Matrix, Labels]] = []
    done = 0
    for kind, block in blocks:
        kind = (kind or (declared[1] if declared else "num")).strip().lower()
        matrix = _tnt_block(block, kind, width if len(blocks) == 1 else None)
        found.append((matrix, {number - done: label for number, label in labels.items()}))
        done += len(next(iter(matrix.values())))
    count = len({name for matrix, _ in found for name in matrix})
    if (done, count) != (width, num_taxa):
        raise ValueError(f"it has {done} characters and {count} taxa, not {width} and {num_taxa}")
    return found


def _tnt_block(block: str, kind: str, width: int | None) -> Matrix:
    """One of several blocks has no `width` but that of its first line."""
    continuous = kind.startswith("cont")
    split = characters.whole_word if continuous else characters.symbols_of
    if width is None:
        first = re.findall(characters.WORD, block.strip().partition("\n")[0])
        width = sum(len(split(word)) for word in first[1:])
    matrix = characters.checked(characters.sequential(re.findall(characters.WORD, block), width, split), None, width)
    matrix = {name.partition("@")[0] or name: row for name, row in matrix.items()}  # A taxonomy may follow an @.
    if continuous:
        return characters.decoded(matrix, _number, match="")
    molecule = "dna" if kind.startswith("dna") else "protein" if kind.startswith("prot") else None
    return characters.decoded(matrix, (Alphabet.named(molecule) if molecule else Alphabet(_TNT_SYMBOLS)).meaning)


def _tnt_labels(rest: str) -> Labels:
    """TNT counts characters from 0."""
    found = re.search(r"\bcnames?\b(.*)", rest, re.IGNORECASE | re.DOTALL)
    entries = re.findall(r"\{\s*(\d+)\s+([^\s;]+)([^;]*);", found[1] if found else "")
    return {
        int(number) + 1: (label, dict(zip(_TNT_SYMBOLS, states.split(), strict=False)))
        for number, label, states in entries
    }
