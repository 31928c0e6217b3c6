"""Character matrices, and tables with the tips in their columns."""

import dendropy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal as same
from oracles import NAN

import torchthresh as tt

TREE = tt.Tree.from_newick("((Ala_una:1,Ala_dua:1):1,Bor_triangula:2);")
ROWS = "Ala_una 010\nAla_dua 1{}2\nBor_triangula ?01\n"
WEIGHTS = [[[1, 0, 0], [0, 1, 0], [1, 1, 1]], [[0, 1, 0], [1, 1, 0], [1, 0, 0]], [[1, 0, 0], [0, 0, 1], [0, 1, 0]]]


def read(tmp_path, text, tree=TREE, **options):
    (tmp_path / "matrix").write_text(text)
    return tt.read_traits(tmp_path / "matrix", tree, **options)


def nexus(commands, rows, dimensions="ntax=3 nchar=3"):
    taxa = "begin taxa; taxlabels Ala_una Ala_dua Bor_triangula; end;"
    return f"#NEXUS\n{taxa}\nBEGIN CHARACTERS;\nDIMENSIONS {dimensions};\n{commands}\nMATRIX\n{rows};\nENDBLOCK;\n"


FORMS = {
    "nexus with no format": nexus("", ROWS.format("(01)"), "NCHAR = 3"),
    "bare symbols": nexus("FORMAT SYMBOLS=012 GAP=-;", ROWS.format("{01}")),
    "a range of symbols": nexus('FORMAT SYMBOLS="0~2" MISSING=x;', ROWS.format("{0~1}").replace("?", "X")),
    "commas": nexus("", ROWS.format("(0,1)")),
    "spaces": nexus("", "'Ala una' 0 1 0\n\"Ala dua\" 1 (0 1)\n 2 [x]\nBor_triangula - 0 1"),
    "equate": nexus('FORMAT EQUATE="p=(01) q={1 2}";', ROWS.format("p")),
    "interleaved without a word": nexus(
        "", "Ala_una 01\nAla_dua 1(01)\nBor_triangula ?0\n\nAla_una 0\nAla_dua 2\nBor_triangula 1"
    ),
    "transposed": nexus("FORMAT TRANSPOSE;", "one 01?\ntwo 1(01)0\nthree 021"),
    "no labels": nexus("FORMAT NOLABELS;", "010\n1(01)2\n?01\n"),
    "mixed": nexus("FORMAT DATATYPE=MIXED(Standard:1-2,Restriction:3);", ROWS.format("(01)")),
    "phylip": " 3 3\n" + ROWS.format("(01)"),
    "strict phylip": "3 3\nAla una   0 1 0\nAla dua   1{01}2\nBor_triang?01\n",
    "interleaved phylip": "3 3\nAla_una 01\nAla_dua 1(01)\nBor_triangula ?0\n\n0\n2\n1\n",
    "tnt": "nstates 8;\nxread\n'a title; of sorts'\n3 3\n" + ROWS.format("[01]") + ";\nccode + 0.2;\nproc /;\n",
    "tnt in blocks": "xread 3 3\n&[num]\nAla_una 01\nAla_dua 1[0 1]\nBor_triangula ?0\n"
    "&[num]\nBor_triangula 1\nAla_una 0\nAla_dua 2;",
    "fasta": ">Ala una\n010\n>Ala_dua a description\n1(01)\n2\n\n>Bor_triangula\n-01\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_matrix(tmp_path, form):
    tree = tt.Tree.from_newick(TREE.to_newick().replace("ula", "")) if form == "strict phylip" else TREE
    traits = read(tmp_path, FORMS[form], tree)
    assert len(traits.columns) == 3
    same([traits.weights(number, range(3)) for number in "123"], WEIGHTS)


@given(st.lists(st.text("ACGTRYN-?", min_size=25, max_size=25), min_size=3, max_size=3))
def test_what_dendropy_writes(tmp_path_factory, sequences):
    sequences = [sequence + "ACGT" * 50 for sequence in sequences]
    matrix = dendropy.DnaCharacterMatrix.from_dict(dict(zip(TREE.tip_names, sequences, strict=True)))
    allowed = [
        [[base in (cell.fundamental_symbols if cell.symbol != "-" else "ACGT") for base in "ACGT"] for cell in row[:25]]
        for row in matrix.values()
    ]
    for schema in "nexus", "phylip", "fasta":
        traits = read(tmp_path_factory.getbasetemp(), matrix.as_string(schema))
        same(np.stack([traits.weights(column, "A,C,G,T") for column in traits.columns[:25]], axis=1), allowed)


def test_labels_as_morphobank_writes_them(tmp_path):
    labels = """FORMAT DATATYPE=STANDARD GAP=- MISSING=? SYMBOLS="012" MATCHCHAR=.;
        CHARLABELS [1] 'Shell, shape; it''s (round)' [2] 'Hinge' [3] "Hinge";
        STATELABELS 1 'flat' 'round, or so', 2 "absent" "present";"""
    traits = read(tmp_path, nexus(labels, "'Ala una' 010\n'Ala dua' 1(0,-)2\n'Bor triangula' .01\n"))
    assert traits.columns == ("Shell, shape; it's (round)", "Hinge", "Hinge (3)")
    assert (traits.states("1"), traits.states("Hinge")) == (("flat", "round, or so"), ("absent", "present"))
    same([traits.discrete("1"), traits.discrete("2")], [[0, 1, 0], [1, NAN, 0]])
    tnt = read(tmp_path, f"xread 3 3\n{ROWS.format(0)};\ncnames\n{{ 1 Hinge absent present;\n;")
    assert (tnt.columns, tnt.states("Hinge")) == (("1", "Hinge", "3"), ("absent", "present"))


@pytest.mark.parametrize("start", ["3 2\n", "nstates cont; xread 2 3\n"])
def test_measurements(tmp_path, start):
    traits = read(tmp_path, start + "Ala_una 1.5 20\nAla_dua -2 ?\nBor_triangula 3e2 10\n")
    same([traits.continuous("1"), traits.continuous("2")], [[1.5, -2, 300], [20, NAN, 10]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nexus("", ROWS.format("")), "NEXUS.*3 characters for 'Ala_dua'"),
        (nexus("", ROWS.format("p")), "row of 'Ala_dua', 'P' is not among its symbols"),
        (nexus("", ROWS.format("0"), "ntax=4 nchar=3"), "4 taxa, but 3"),
        ("3 4\n" + ROWS.format("0"), "not valid PHYLIP"),
        ("xread 3 4\n" + ROWS.format("0") + ";", "3 taxa, not 3 and 4"),
        (">Ala_una\n01\n>Ala_dua\n0\n", "FASTA.*2 characters for 'Ala_dua'"),
        ("Gene,Ala_una,Ala_dua,Bor_triangula\ng,0,1,1\nh,1", "row 3 does not fit"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"matrix: .*{message}"):
        read(tmp_path, text)


GENES = {
    "rtab": "Gene\tBor_triangula\tAla_una\tAla_dua\nabc\t1\t0\t1\ngroup_2\t0\t1\t0\n",
    "roary": '"Gene","Non-unique Gene name","Annotation","No. isolates","QC","Bor_triangula","Ala_una","Ala_dua"\n'
    '"abc","","a kinase, maybe","2","","B_01\tB_02","","D_07"\n"group_2","abc","","1","","","U_03",""\n',
    "panaroo": "Gene,Non-unique Gene name,Annotation,Bor_triangula,Ala_una,Ala_dua\n"
    "abc,,kinase,B_1;B_2,,1_refound_7\ngroup_2,,,,U_3_pseudo,\n",
    "names last": "Bor_triangula;Ala_una;Ala_dua;family\n1;0;1;abc\n0;1;0;group_2\n",
    "write.table": '"Bor_triangula" "Ala_una" "Ala_dua"\n"abc" 1 0 1\n"group_2" 0 1 0\n',
    "write.csv": '"","Gene","Bor_triangula","Ala_una","Ala_dua"\n"1","abc",1,0,1\n"2","group_2",0,1,0\n',
}


@pytest.mark.parametrize("form", GENES)
def test_tips_in_the_columns(tmp_path, form):
    traits = read(tmp_path, GENES[form])
    assert traits.columns == ("abc", "group_2")
    same(traits.as_array(), [[0, 1], [1, 0], [1, 0]])
    same(traits.discrete("abc"), [0, 1, 1])


def test_an_empty_cell_is_absent_only_among_loci(tmp_path):
    same(read(tmp_path, GENES["rtab"].replace("abc\t1", "abc\t")).discrete("abc"), [0, 1, NAN])
    with pytest.warns(tt.DataWarning, match="empty cell as absent"):
        traits = read(tmp_path, "family,Bor_triangula,Ala_una,Ala_dua\nabc,B_1,,D_7\nxyz,,U_3,\n")
    same(traits.discrete("abc"), [0, 1, 1])


def test_a_turned_frame_and_its_leftovers():
    frame = pd.DataFrame([[1, 0, 1], [0, 1, 1]], index=["g", "g"], columns=["RS_Ala_una", "GB_Ala_dua", "RS_ref"])
    with pytest.warns(tt.DataWarning) as caught:
        traits = tt.read_traits(frame, TREE, strip="^(RS|GB)_")
    assert "Several rows are named 'g'" in str(caught[0].message)
    assert "1 column with no tip ('RS_ref')" in str(caught[1].message)
    same(traits.as_array(), [[1, 0], [0, 1], [NAN, NAN]])


def test_all_columns_as_numbers(tmp_path):
    traits = read(
        tmp_path, "species,n,word,either,text\nAla_una,2.5,yes,0/2,a\nAla_dua,,no,2,b\nBor_triangula,1,?,0,c\n"
    )
    with pytest.warns(tt.DataWarning) as caught:
        same(traits.as_array(), [[2.5, 1, NAN, NAN], [NAN, 0, 2, NAN], [1, NAN, 0, NAN]])
    assert all(f"'{name}'" in str(note.message) for name, note in zip(traits.columns[1:], caught, strict=True))


def test_reuteri(shared):
    folder = shared / "data/reuteri"
    tree, theirs = tt.read_tree(folder / "tree.nwk"), pd.read_csv(folder / "genes.Rtab", sep="\t", index_col=0)
    genes = tt.read_traits(folder / "genes.Rtab", tree)
    assert genes.columns == tuple(theirs.index)
    same(genes.as_array(), theirs[list(tree.tip_names)].T)
