"""Reading trees from files."""

import gzip
import io
import json
import pickle
import re
import sys
import warnings

import dendropy
import pytest
from Bio import Phylo
from hypothesis import given
from hypothesis import strategies as st
from oracles import close, trees

import torchthresh as tt

PLAIN = "((a_x:1.5,b:2):0.5,c:3);"
TRANSLATED = "#NEXUS\nbegin trees;\n translate 1 a_x, 2 b, 3 c;\n {}\nend;"


def read(tmp_path, content, reader=tt.read_tree, **options):
    (tmp_path / "tree").write_bytes(content.encode() if isinstance(content, str) else content)
    return reader(tmp_path / "tree", **options)


def written(writer, schema):
    if writer == "dendropy":
        return dendropy.Tree.get(data="[&R]" + PLAIN, schema="newick", preserve_underscores=True).as_string(schema)
    text = io.StringIO()
    Phylo.write(Phylo.read(io.StringIO(PLAIN), "newick"), text, schema)
    return text.getvalue()


FORMS = {
    "plain": PLAIN,
    "no semicolon": PLAIN[:-1] + "\n",
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
    "spaces and lines": "( ( 'a_x' : 15e-1 ,\r\n b:2 ):0.5,\r\n c:3 ):0.0;\r\n",
    "comments": "[made by; it's [nested]] [&R] ((a_x[&h={1,2}]:1.5,b:[&rate=1]2):0.5[100],c:3[&&NHX:S=x]);[end]",
    "iq-tree": "((a_x:1.5,b:2)98.5/100:0.5,c:3);",
    "beast": TRANSLATED.format("tree STATE_0 [&lnP=-1,j=2] = [&R] ((1[&r=1]:1.5,2:2):0.5,3:3):0.0;"),
    "ape": TRANSLATED.format("TREE *, one = [&R] ((1:1.5,2:2):0.5,3:3);"),
    "mcmctree": "#NEXUS\nBEGIN TREES;\n UTREE 1 = ((a_x: 1.5, b: 2) [&95%={1, 2}]: 0.5, c: 3);\nEND;",
    "taxon numbers": "#nexus\nbegin taxa; taxlabels a_x b c; end; begin trees; tree t=((1:1.5,b:2):0.5,3:3);",
    "figtree": f"#NEXUS\nbegin trees;\ntree 'a=b' = {PLAIN}\nend;\nbegin figtree;\n set tree.x=\"y\";\nend;",
    "nexml": written("dendropy", "nexml"),
    "phyloxml": written("biopython", "phyloxml"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_tree(tmp_path, form):
    tree = read(tmp_path, FORMS[form])
    assert tree.tip_names == ("a_x", "b", "c")
    assert tree.parents.tolist() == [3, 3, 4, 4, -1]
    assert tree.branch_lengths.tolist() == [1.5, 2, 3, 0.5, 0]
    assert tree.height == 3


def test_objects_of_other_libraries():
    theirs = (
        dendropy.Tree.get(data=PLAIN, schema="newick", preserve_underscores=True),
        Phylo.read(io.StringIO(PLAIN), "newick"),
    )
    found = [
        tt.Tree.from_dendropy(theirs[0]),
        tt.Tree.from_biopython(theirs[1]),
        tt.read_tree(theirs[0]),
        *tt.read_trees(theirs),
    ]
    assert {tree.to_newick() for tree in found} == {"((a_x:1.5,b:2.0):0.5,c:3.0);"}


def test_a_deep_ladder_in_nexus(tmp_path):
    limit = sys.getrecursionlimit()
    ladder = "(" * 20_000 + "t0:1" + "".join(f",t{tip + 1}:1):1" for tip in range(20_000))
    tree = read(tmp_path, f"#NEXUS\nbegin trees; tree t = {ladder[:-2]}; end;")
    assert (tree.num_tips, tree.height, tree.mrca(["t0", "t20000"])) == (20_001, 20_000, 40_000)
    assert pickle.loads(pickle.dumps(tree)).to_newick() == ladder[:-2].replace(":1", ":1.0") + ";"
    assert sys.getrecursionlimit() == limit


def test_samples_share_one_tip_order(tmp_path):
    text = "(broken;\n((a:1,b:2):3,c:4);\n((c:5,a:6):7,b:8);\n(b:1,c:1,a:1);\n"
    found = read(tmp_path, text, tt.read_trees, burnin=0.25)
    assert [tree.tip_names for tree in found] == [("a", "b", "c")] * 3
    assert found[1].branch_lengths.tolist() == [6, 8, 5, 7, 0]
    with pytest.raises(ValueError, match=r"tree 2 of 2.*'b', 'd'"):
        read(tmp_path, "(a:1,b:1);(a:1,d:1);", tt.read_trees)


@pytest.mark.parametrize(
    ("text", "message", "lengths"),
    [
        ("((a:1,b:1):-0.01,c:1);", "Negative lengths are set to 0.*'a' and 'b'", [1, 1, 1, 0, 0]),
        ("[&U] (a:1,b:2,c:3);", "marked unrooted", [1, 2, 3, 0]),
        ("(a:1,b:2):0.5;", "root edge, of length 0.5", [1, 2, 0]),
        ("(a:1,b:2);(a:3,b:4);", "2 trees, and only the first", [1, 2, 0]),
    ],
)
def test_what_is_changed_is_said(tmp_path, text, message, lengths):
    with pytest.warns(tt.DataWarning, match=f"tree: .*{message}"):
        assert read(tmp_path, text).branch_lengths.tolist() == lengths


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("((a,b),c);", "has none. Export"),
        ("((a:1,b):1,c:1);", "branch to 'b' has none"),
        ("((a:1,a:1):1,c:1);", "repeated: 'a'"),
        ("((a:1,:1):1,c:1);", "no name"),
        ("((a:1,b:-2):1,c:1);", "not negative.*'b'"),
        ("((a:1,b:nan):1,c:1);", "finite"),
        ("((a:1,b:x):1,c:1);", "not valid Newick"),
        ("((a x:1,b:1):1,c:1);", "quoted"),
        ("((a:1,b:1):1,c:", "not valid Newick"),
        ("species,wings\na,1\n", "not a tree file"),
        ("<html></html>", "not a tree file"),
        (b"\x89PNG\r\n\x00\x00", "not a tree file"),
        ("", "no tree"),
        (gzip.compress(PLAIN.encode())[:-9], "gzip file is damaged"),
        ('<?xml version="1.0"?><!DOCTYPE x [<!ENTITY a "b">]><phyloxml/>', "entities"),
        ("(" + "a:1," * 2_000_000 + "b:1);", "limit of 2,000,000 tips"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"tree: .*{message}"):
        read(tmp_path, content)


def test_the_size_limit_holds_after_unzipping(tmp_path, monkeypatch):
    monkeypatch.setattr("torchthresh.io.text.MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        read(tmp_path, gzip.compress(PLAIN.encode() + b" " * 5000))


def test_files_of_other_programs(shared):
    rows = [
        line.split(" | ")
        for line in (shared / "formats/INDEX.md").read_text().splitlines()
        if re.match(r"\| \w+\.", line)
    ]
    assert len(rows) > 20
    for name, _, count, tips, length, features in rows:
        path = shared / "formats" / name[2:]
        if length in ("-", "no lengths") or "repeated tip names" in features:
            with pytest.raises(ValueError, match=r"no tree|needs a length|repeated"):
                tt.read_tree(path)
            continue
        with warnings.catch_warnings(action="ignore", category=tt.DataWarning):
            tree = tt.read_tree(path)
            assert "phyloxml_ex" in name or len(tt.read_trees(path)) == int(count)
        assert tree.num_tips == int(tips)
        close(tree.branch_lengths.sum(), float(length) + 0.1107465 * ("negative" in features))


@given(trees(max_tips=12), st.lists(st.text("ab A_'();:,[]é=\"-/1", max_size=5), min_size=40, max_size=40))
def test_newick_is_read_as_dendropy_reads_it(tree, words):
    names = [f"{word}{tip}" for tip, word in enumerate(words[: tree.num_tips])]
    labels = [word and f"x{word}" for word in words[tree.num_tips : tree.num_nodes]]
    text = tt.Tree(tree.parents, tree.branch_lengths, names, labels).to_newick()
    options = {"schema": "newick", "preserve_underscores": True, "suppress_leaf_node_taxa": True}
    ours, theirs = tt.Tree.from_newick(text), tt.Tree.from_dendropy(dendropy.Tree.get(data=text, **options))
    assert sorted(ours.inner_labels) == sorted(labels)
    assert (ours.tip_names, ours.inner_labels) == (theirs.tip_names, theirs.inner_labels)
    assert ours.parents.tolist() == theirs.parents.tolist()
    assert ours.branch_lengths.tolist() == theirs.branch_lengths.tolist()


@pytest.mark.parametrize(
    "text",
    ["(a:1,b:1),c:1;", "(a:1,b:1)(c:1,d:1);", "(a:1,b:1));", "(x(a:1,b:1):1,c:1);", "(a:1:2,b:1);", "('a:1,b:1);"],
)
def test_broken_newick(text):
    with pytest.raises(ValueError, match="not valid Newick"):
        tt.Tree.from_newick(text)


def test_names_as_other_programs_write_them(tmp_path):
    text = TRANSLATED.replace("a_x", '"a x; (y)"').replace("2 b", "2 Dru_(Sub)_octa").replace("3 c", "3 O'Neil")
    assert read(tmp_path, text.format("tree t = (1:1,2:1,3:1);")).tip_names == ("a x; (y)", "Dru_(Sub)_octa", "O'Neil")
    assert read(tmp_path, '("a, x":1,b/2|3=x:1);').tip_names == ("a, x", "b/2|3=x")


def test_inner_labels_are_kept_and_written(tmp_path):
    text = "(((a:1.0,b:1.0)98.5/100:1.0,c:1.0)'=the apes':1.0,d:1.0);"
    tree = pickle.loads(pickle.dumps(read(tmp_path, text, tt.read_trees)[0]))
    assert tree.to_newick() == text
    table = tt.ancestral_table(tree, tt.PhyloNormal(tree).ancestral([0.0, 1.0, 2.0, 3.0]))
    assert table["label"].tolist() == [*"abcd", "98.5/100", "=the apes", ""]
    theirs = dendropy.Tree.get(data=tt.to_nexus(tree, table), schema="nexus")
    assert [node.label for node in theirs.postorder_internal_node_iter()] == ["98.5/100", "=the apes", None]
    assert read(tmp_path, tt.to_nexus(tree, table)).to_newick() == text


def test_a_nexml_edge_with_no_length_is_not_0(tmp_path):
    text = FORMS["nexml"].replace(' length="2.0"', "")
    with pytest.raises(ValueError, match="branch to 'b' has none"):
        read(tmp_path, text)
    assert read(tmp_path, text, lengths="unit").branch_lengths.tolist() == [1, 1, 1, 1, 0]


def test_options_of_reading(tmp_path):
    tree = read(tmp_path, "((RS_a_ott1,GB_b_ott22),c);", lengths="grafen", strip=[r"_ott\d+", "^(RS|GB)_"])
    assert tree.to_newick() == "((a:0.5,b:0.5):0.5,c:1.0);"
    assert read(tmp_path, "(a:1,b:-2);", min_length=0.1).branch_lengths.tolist() == [1, 0.1, 0]
    with pytest.raises(ValueError, match="leave 'a1', 'a2' with no name of their own"):
        read(tmp_path, "(a1:1,a2:1,b:1);", strip=r"\d")
    with pytest.raises(ValueError, match="strip must be a regular expression"):
        read(tmp_path, PLAIN, strip="(")


def test_a_revbayes_trace(tmp_path):
    rows = "".join(f"{step}\t-9.5\t[&R](a[&index=1]:{step},b[&index=2]:2)[&index=3]:0;\t7\n" for step in (1, 3, 5, 7))
    found = read(tmp_path, "Iteration\tPosterior\tpsi\tage\n" + rows, tt.read_trees, burnin=0.5)
    assert [tree.height for tree in found] == [5, 7]
    with pytest.raises(ValueError, match="no column of trees"):
        read(tmp_path, "Iteration\tPosterior\n0\t-9.5\n")


def test_nextstrain(tmp_path):
    def node(name, div, date, host, *children):
        attributes = {"div": div, "num_date": {"value": date}, "host": {"value": host}}
        return {"name": name, "node_attrs": attributes} | ({"children": children} if children else {})

    inner = node("N1", 1.5, 2001, "bat", node("a/1", 3, 2002, "bat"), node("b", 3.5, 2004, "pig"))
    text = json.dumps(
        {"version": "v2", "meta": {}, "tree": node("N0", 1, 2000, "bat", inner, node("c", 4, 2008, "bat"))}
    )
    with pytest.warns(tt.DataWarning, match="taken from divergence"):
        assert read(tmp_path, text).to_newick() == "(('a/1':1.5,b:2.0)N1:0.5,c:3.0)N0;"
    tree = read(tmp_path, text, lengths="time")
    assert tree.branch_lengths.tolist() == [1, 3, 8, 1, 0]
    assert tt.read_traits(tmp_path / "tree", tree).discrete("host").tolist() == [0, 1, 0]
    fork = '{{"attr": {{"div": {0}}}, "children": [{{"strain": "t{0}", "attr": {{"div": 900}}}}, '
    ladder = "".join(map(fork.format, range(900))) + '{"strain": "last", "attr": {"div": 900}}' + "]}" * 900
    assert read(tmp_path, ladder).depths[:901].tolist() == [900] * 901
