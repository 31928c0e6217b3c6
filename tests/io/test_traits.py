"""Reading trait tables."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracles import NAN

import torchthresh as tt

TREE = tt.Tree.from_newick("((Homo_sapiens:1,Müller_frog:1):1,(Mus_musculus:1,Pan_paniscus:1):1);")
ROWS = [
    ["Pan_paniscus", "1", "-2.5"],
    ["Homo_sapiens", "0", "70.25"],
    ["Mus_musculus", "NA", "0.5"],
    ["Müller_frog", "1", "NA"],
]
CSV = "species,wings,mass\n" + "".join(",".join(row) + "\n" for row in ROWS)


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected)


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return tt.read_traits(tmp_path / "table", TREE, **options)


def column(tmp_path, *cells):
    return read(
        tmp_path,
        "species\tx\n" + "".join(f"{name}\t{cell}\n" for name, cell in zip(TREE.tip_names, cells, strict=True)),
    )


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes come first"])
    sheet = book.create_sheet("data")
    for row in (
        ["A title"],
        [],
        ["species", "wings", "mass"],
        *([name, *(None if x == "NA" else float(x) for x in cells)] for name, *cells in ROWS),
    ):
        sheet.append(row)
    book.save(content)
    return content.getvalue()


FORMS = {
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "write.table": '"wings" "mass"\n' + "".join(f'"{a}" {b} {c}\n' for a, b, c in ROWS),
    "write.csv": '"","wings","mass"\n' + "".join(f'"{a}",{b},{c}\n' for a, b, c in ROWS),
    "write.csv with row numbers": '"","taxon","wings","mass"\n'
    + "".join(f'"{i}","{a}",{b},{c}\n' for i, (a, b, c) in enumerate(ROWS)),
    "aligned": CSV.replace(",", "    "),
    "utf-8 with a mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-be"),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "trailing separators": "sp,wings,mass\n" + CSV.partition("\n")[2].replace("\n", ",\n"),
    "a title as wide as the table": "Table 1. Wings, and mass, by us\n" + CSV.replace("species", "who"),
    "write.table with a column of labels": '"label" "wings" "mass"\n'
    + "".join(f'"{a}" x {b} {c}\n' for a, b, c in ROWS),
    "gzip": gzip.compress(CSV.encode()),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + CSV.replace(",", "|"),
    "titles and blanks": "Wings, and mass,\nSource: us,,\n,,\n" + CSV.replace("\n", "\n\n", 2) + ",,\n",
    "stray spaces": CSV.replace(",", " , ").replace("\n", "\u00a0\n"),
    "species last": "mass,wings,sp\n" + "".join(f"{c},{b},{a}\n" for a, b, c in ROWS),
    "spaces for underscores": CSV.replace("_", " "),
    "other spellings": CSV.replace(",1,", ",1.0,", 1).replace("NA,", "?,").replace("NA", "-"),
    "words": CSV.replace(",1,", ",Yes,", 1).replace(",1,", ",YES,").replace(",0,", ",no,").replace("NA", ""),
    "a repeated row": CSV + "Homo sapiens,0.0,70.25\n",
    "xlsx": workbook(),
    "nexus": """#NEXUS
        begin taxa; dimensions ntax=4; end;
        begin characters; dimensions nchar=2; format symbols="0 1" missing=? interleave=yes;
        charstatelabels 2 wings/none some;
        matrix Pan_paniscus 0 [a comment]
        'Homo sapiens' 1
        Mus_musculus 0
        Müller_frog 0

        Pan_paniscus 1
        Homo_sapiens 0
        Mus_musculus ?
        Müller_frog 1
        ; end;
        begin characters; dimensions nchar=1; format datatype=continuous; charlabels mass;
        matrix
        Pan_paniscus -2.5
        Homo_sapiens 70.25
        Mus_musculus 0.5
        Müller_frog ?
        ; end;""",
}


def check(traits):
    same(traits.discrete("wings"), [0, 1, NAN, 1])
    same(traits.continuous("mass"), [70.25, NAN, 0.5, -2.5])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_table(tmp_path, form):
    check(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("code_page", ["cp1252", "mac_roman"])
def test_code_pages(tmp_path, code_page):
    with pytest.warns(tt.DataWarning, match=code_page):
        check(read(tmp_path, CSV.encode(code_page)))
    check(read(tmp_path, CSV.encode(code_page), encoding=code_page))


def test_pandas():
    frame = pd.read_csv(io.StringIO(CSV))
    check(tt.read_traits(frame, TREE))
    check(tt.read_traits(frame.set_index("species"), TREE))
    sizes = pd.Series(
        pd.Categorical(["mid", "low", "top", None], ["low", "mid", "top"], ordered=True),
        index=TREE.tip_names,
        name="size",
    )
    same(tt.read_traits(sizes, TREE).discrete("size"), [1, 0, 2, NAN])
    assert tt.read_traits(sizes, TREE).states("size") == ("low", "mid", "top")


@pytest.mark.parametrize(
    ("cells", "states", "expected"),
    [
        (["present", "Absent", "n/a", "PRESENT"], None, [1, 0, NAN, 1]),
        (["TRUE", "true", "TRUE", ""], None, [1, 1, 1, NAN]),
        (["1", "1", "1", "1"], None, [1, 1, 1, 1]),
        (["none", "male", "none", "NA"], None, [0, 1, 0, NAN]),
        (["10", "9", "11", "9"], None, [1, 0, 2, 0]),
        (["day", "Night", "dusk", "day"], ["day", "dusk", "night"], [0, 2, 1, 0]),
        (["0", "1", "2.0", "1"], [2, 1, 0], [2, 1, 0, 1]),
        (["+", "-", "?", "+"], "-,+", [1, 0, NAN, 1]),
        (["a/b", "c", "c", "a/b"], ["c", "a/b"], [1, 0, 0, 1]),
    ],
)
def test_the_order_of_states(tmp_path, cells, states, expected):
    same(column(tmp_path, *cells).discrete("x", states), expected)


@pytest.mark.parametrize("cell", ["0/1", "0&1", "{01}", "(01)", "{0,1}", "(0 1)", "1 / 0"])
def test_ambiguous_tips(tmp_path, cell):
    traits = column(tmp_path, cell, "2", "?", "0")
    same(traits.weights("x"), [[1, 1, 0], [0, 0, 1], [1, 1, 1], [1, 0, 0]])
    with pytest.warns(tt.DataWarning, match="Homo_sapiens.*weights"):
        same(traits.discrete("x"), [NAN, 2, NAN, 0])


def test_columns_of_weights(tmp_path):
    traits = read(
        tmp_path,
        "species,p0,p1\n"
        + "".join(
            f"{name},{cells}\n" for name, cells in zip(TREE.tip_names, ["0.2,0.8", "1,0", ",", "0,1"], strict=True)
        ),
    )
    same(traits.weights(["p0", "p1"]), [[0.2, 0.8], [1, 0], [1, 1], [0, 1]])


def test_leftovers_are_reported(tmp_path):
    with pytest.warns(
        tt.DataWarning, match="1 tip with no row.*1 row with no tip.*tip 'Pan_paniscus' and row 'Pan_paniscuss'"
    ):
        traits = read(tmp_path, CSV.replace("paniscus", "paniscuss"))
    same(traits.discrete("wings"), [0, 1, NAN, NAN])
    with pytest.warns(tt.DataWarning, match="no header"):
        same(read(tmp_path, CSV.partition("\n")[2]).discrete("V2"), [0, 1, NAN, 1])
    with pytest.warns(tt.DataWarning, match="skip some numbers"):
        same(column(tmp_path, 0, 1, 5, 5).discrete("x"), [0, 1, 2, 2])


def test_a_taxon_outside_the_tree_is_not_the_header(tmp_path):
    with pytest.warns(tt.DataWarning, match="1 row with no tip .'Gorilla_gorilla'"):
        traits = read(tmp_path, "who,diet\nGorilla_gorilla,leaves\n" + "".join(f"{row[0]},fruit\n" for row in ROWS))
    assert traits.columns == ("diet",)


def test_row_numbers_do_not_stand_for_tips_with_numbers_for_names():
    tree, columns = tt.Tree([5] * 5 + [-1], [1] * 5 + [0], list("12345")), {"eye": [0, 0, 1, 1, 1, 0]}
    with pytest.warns(tt.DataWarning, match="no row"):
        traits = tt.read_traits(pd.DataFrame({"species": [5, 4, 3, 2, 98, 99]} | columns), tree)
    same(traits.discrete("eye"), [NAN, 1, 1, 0, 0])
    with pytest.raises(ValueError, match="Give species"):
        tt.read_traits(pd.DataFrame({"code": [5, 4, 3, 2, 98, 99]} | columns), tree)


def test_a_comma_that_may_mark_thousands(tmp_path):
    with pytest.raises(ValueError, match=r"'1,250'.*decimal="):
        column(tmp_path, "1,250", 3, 4, 5).continuous("x")
    same([tt.read_traits(tmp_path / "table", TREE, decimal=mark).continuous("x")[0] for mark in ",."], [1.25, 1250])


@pytest.mark.parametrize(
    ("content", "use", "message"),
    [
        ("species,wings\nx,1\n", None, "no row names a tip.*'Homo_sapiens'.*'x'"),
        ("", None, "no rows"),
        (CSV.replace("70.25", "70,25"), None, "row 3 does not fit"),
        (CSV.replace("70.25", '"70.25'), None, "close every quote"),
        (CSV.replace("mass", "wings"), None, "two different columns"),
        (CSV.encode() + b"\xff", None, "line 6 has a byte"),
        ("((a:1,b:1):1,c:1);", None, "this is a tree"),
        (b"\xd0\xcf\x11\xe0", None, "xlsx or CSV"),
        (CSV, lambda traits: traits.discrete("wing"), "Did you mean 'wings'"),
        (CSV, lambda traits: traits.discrete("mass"), "looks continuous"),
        (CSV, lambda traits: traits.discrete("wings", ["0", "2"]), "'Müller_frog' has '1'"),
        (CSV.replace("0.5", "heavy"), lambda traits: traits.continuous("mass"), "'Mus_musculus' has 'heavy'"),
        (CSV.replace("NA,", "maybe,"), lambda traits: traits.discrete("wings"), "order matters.*--states"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(tmp_path, content, use, message):
    with pytest.raises(ValueError, match=f"table.*{message}"):
        (use or repr)(read(tmp_path, content))


@pytest.mark.filterwarnings("ignore::torchthresh.DataWarning")
def test_matrices_of_other_programs(shared):
    def traits(name, *tips):
        return tt.read_traits(shared / name, tt.Tree([2, 2, -1], [1, 1, 0], tips))

    mesquite = traits("formats/mesquite_polymorphic.nex", "balli", "argenteolum")
    assert (len(mesquite.columns), mesquite.states("silver_spots")) == (85, ("absent", "present"))
    same(mesquite.weights("3", range(4)), [[0, 1, 0, 0], [0, 0, 1, 1]])
    same(traits("formats/matrix_braces_apternodus.nex", "Didelphis", "A.mediaevus").weights("2"), [[1, 0], [1, 1]])
    same(traits("formats/mesquite_continuous.nex", "ahli", "aliniger").continuous("mass"), [4.843, 4.69])
    same(traits("formats/quoted_labels_biopython.nex", "t1", "t9").discrete("a"), [0, 1])
    for name, count in ("penguin", 201), ("tetrapodomorph", 178):
        folder = shared / "data" / f"{name}_morphology"
        assert len(tt.read_traits(folder / "matrix.nex", tt.read_tree(folder / "original_tree.nex")).columns) == count
