"""From the text of a tree file to a function that parses each of its trees, so that only those wanted are parsed."""

import io
import re
from collections.abc import Callable
from functools import partial

from torchthresh.io import nextstrain, nexus
from torchthresh.messages import DataWarning, listed, warn
from torchthresh.tree import convert, newick
from torchthresh.tree.convert import Parsed

Reader = Callable[[], Parsed]
MAX_TIPS = 2_000_000
NOT_A_TREE = (
    "this is not a tree file. Newick starts with '(', NEXUS with '#NEXUS'; "
    "NeXML, phyloXML, RevBayes traces and Nextstrain's JSON are also read."
)
_TRACE = r"\s*(?:#.*\n)*(?=(?:Iteration|Sample|State|Gen)\t)"
TREE_START = re.compile(rf"\s*(\(|\[|<|\{{|#nexus|$)|{_TRACE}", re.IGNORECASE)


def text_readers(text: str, measure: str | None = None) -> list[Reader]:
    """`measure` is "time" or "divergence", for a file that may have both."""
    if nextstrain.is_json(text):
        return [partial(nextstrain.tree, root, measure) for root in nextstrain.roots(text)]
    if measure is not None:
        raise ValueError(f"only Nextstrain's JSON has lengths by {measure}. Any tree can take unit or grafen.")
    word, rest = nexus.first_word(text)
    if word == "#nexus":
        return [partial(_from_newick, each, names) for each, names in nexus.trees(text)]
    if not word and rest.startswith("<"):
        return _xml_readers(rest)
    if trace := re.match(_TRACE, text, re.IGNORECASE):
        return _trace_readers(text[trace.end() :])
    if word or rest[:1] not in ("(", ""):
        raise ValueError(NOT_A_TREE)
    return [partial(_from_newick, each, {}) for each in newick.statements(text) if any(nexus.first_word(each))]


def _from_newick(text: str, names: dict[str, str]) -> Parsed:
    if text.count(",") >= MAX_TIPS or text.count("(") >= 2 * MAX_TIPS:
        text = newick.without_comments(text)
        if max(text.count(","), text.count("(") // 2) >= MAX_TIPS:
            raise ValueError(f"the tree is beyond the limit of {MAX_TIPS:,} tips. Prune it.")
    if not any(nexus.first_word(text)):
        raise ValueError("a tree is empty. Check that the file is whole.")
    parsed = newick.parse(text)
    return parsed._replace(names=[names.get(name, name) for name in parsed.names]) if names else parsed


def _trace_readers(text: str) -> list[Reader]:
    """RevBayes writes a row for each sample, with the tree in one of its columns."""
    header, *rows = (line.split("\t") for line in text.split("\n") if line.strip())
    first = rows[0][: len(header)] if rows else []
    columns = [at for at, cell in enumerate(first) if re.match(r"\s*(\[[^\]]*\]\s*)?\(.*,", cell)]
    if not columns:
        raise ValueError("this trace has no column of trees. Give the file that logs them, which often ends in .trees.")
    column = columns[0]
    if len(columns) > 1:
        warn(f"Columns {listed(header[at] for at in columns)} all hold trees, and the first is read.", DataWarning)
    cells = [row[column] if column < len(row) else "" for row in rows if row != header]
    return [partial(_from_newick, cell.strip().removesuffix(";"), {}) for cell in cells]


def _xml_readers(text: str) -> list[Reader]:
    if "<!ENTITY" in text:
        raise ValueError("XML that defines entities is not read. Save the tree as Newick or NEXUS.")
    if re.search(r"<(\w+:)?nexml\b", text):
        return _nexml_readers(text)
    if not re.search(r"<(\w+:)?phyloxml\b", text):
        raise ValueError(NOT_A_TREE)
    from Bio import Phylo

    try:
        with convert.room_to_recurse(text.count("clade") // 2):
            return [partial(convert.from_biopython, tree) for tree in Phylo.parse(io.StringIO(text), "phyloxml")]
    except Exception as error:  # The XML parser and Biopython each have errors of their own.
        raise ValueError(f"this is not valid phyloXML: {error}. Check that the file is whole.") from error


def _nexml_readers(text: str) -> list[Reader]:
    import dendropy

    # DendroPy would give an edge with no length the length 0. Only a tree of floats can hold NaN in its place.
    attribute = r"""\s+[\w:.-]+\s*=\s*(?:"[^"]*"|'[^']*')"""
    text = re.sub(rf"<(?:\w+:)?edge(?=\s)(?!(?:{attribute})*?\s+length\s*=)", r'\g<0> length="nan"', text)
    text = re.sub(r"""(type\s*=\s*["'](?:\w+:)?)IntTree""", r"\1FloatTree", text)
    try:
        trees = dendropy.TreeList.get(data=text, schema="nexml")
    except Exception as error:  # On broken files DendroPy raises built-in errors as well as its own.
        reason = " ".join(str(getattr(error, "message", None) or error).split())
        raise ValueError(f"this is not valid NeXML: {reason[:200]}. Check that the file is whole.") from error
    return [partial(convert.from_dendropy, tree) for tree in trees]
