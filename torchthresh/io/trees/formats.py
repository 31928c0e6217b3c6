"""From the text of a tree file to a function that parses each of its trees, so that only those wanted are parsed."""

import io
import re
from collections.abc import Callable
from functools import partial

from torchthresh.io import nexus
from torchthresh.tree import Tree, convert

MAX_TIPS = 2_000_000
NOT_A_TREE = "this is not a tree file. Newick starts with '(', NEXUS with '#NEXUS'; NeXML and phyloXML are also read."


def text_readers(text: str) -> list[Callable[[], Tree]]:
    word, rest = nexus.first_word(text)
    if word == "#nexus":
        return [partial(_from_newick, newick, names) for newick, names in nexus.trees(text)]
    if not word and rest.startswith("<"):
        return _xml_readers(rest)
    if word or rest[:1] not in ("(", ""):
        raise ValueError(NOT_A_TREE)
    return [partial(_from_newick, newick, {}) for newick in nexus.statements(text) if any(nexus.first_word(newick))]


def _from_newick(newick: str, names: dict[str, str]) -> Tree:
    newick = nexus.without_comments(newick)
    if max(newick.count(","), newick.count("(") // 2) >= MAX_TIPS:
        raise ValueError(f"the tree is beyond the limit of {MAX_TIPS:,} tips. Prune it.")
    parsed = convert.parse(newick.strip() + ";", "newick")
    if not parsed:
        raise ValueError("a tree is empty. Check that the file is whole.")
    for node in parsed[0].leaf_node_iter() if names else ():
        node.label = names.get(node.label, node.label)
    return Tree.from_dendropy(parsed[0])


def _xml_readers(text: str) -> list[Callable[[], Tree]]:
    if "<!ENTITY" in text:
        raise ValueError("XML that defines entities is not read. Save the tree as Newick or NEXUS.")
    if re.search(r"<(\w+:)?nexml\b", text):
        return [partial(Tree.from_dendropy, tree) for tree in convert.parse(text, "nexml")]
    if not re.search(r"<(\w+:)?phyloxml\b", text):
        raise ValueError(NOT_A_TREE)
    from Bio import Phylo

    try:
        with convert.room_to_recurse(text.count("clade") // 2):
            return [partial(Tree.from_biopython, tree) for tree in Phylo.parse(io.StringIO(text), "phyloxml")]
    except Exception as error:  # The XML parser and Biopython each have errors of their own.
        raise ValueError(f"this is not valid phyloXML: {error}. Check that the file is whole.") from error
