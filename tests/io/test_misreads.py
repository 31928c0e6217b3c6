"""Tables that could be taken in more than one way."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal as same
from oracles import NAN, close

import torchthresh as tt
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.responses import STATES


def star(names):
    return tt.Tree([len(names)] * len(names) + [-1], [1.0] * len(names) + [0.0], names)


NAMES = ["Ala_una", "Ala_dua", "Bor_tria", "Bor_quar", "Cen_quin", "Cen_sexa"]
TREE, NUMBERED = star(NAMES), star(list("123456"))


def read(tmp_path, text, tree=TREE, **options):
    (tmp_path / "table").write_text(text)
    return tt.read_traits(tmp_path / "table", tree, **options)


def column(cells, **options):
    return tt.read_traits(pd.DataFrame({"x": cells.split(",")}, index=NAMES), TREE, **options)


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


IDS, Y = [3, 1, 2, 6, 5, 9], [0, 0, 1, 1, 1, 0]


@pytest.mark.parametrize("counter", ["X", "Unnamed: 0", "...1", "", "row", "id", "order"])
@pytest.mark.parametrize("names", ["strain", "species", "code"])
def test_row_numbers_are_never_silently_the_names(tmp_path, counter, names):
    text = csv(**{counter: range(1, 7), names: IDS, "y": Y})
    if names == "code" or (counter, names) == ("id", "strain"):
        with pytest.raises(ValueError, match=r"could each name the tips. Give species"):
            read(tmp_path, text, NUMBERED)
        return
    with pytest.warns(tt.DataWarning, match="no row .'4'.*no tip .'9'"):
        traits = read(tmp_path, text, NUMBERED)
    assert traits.names_from == f"column {names!r}"
    same(traits.discrete("y"), [0, 1, 0, NAN, 1, 1])


def test_numbers_that_match_by_accident(tmp_path):
    others = [f"S{number}" for number in IDS]
    with pytest.raises(ValueError, match="'y' match, but they repeat"):
        read(tmp_path, csv(code=others, y=Y), NUMBERED)
    with pytest.raises(ValueError, match=r"'strain' names no tip.*'X'"):
        read(tmp_path, csv(X=range(1, 7), strain=others, y=Y), NUMBERED)
    with pytest.warns(tt.DataWarning, match="'X' are taken as the tips' names"):
        read(tmp_path, csv(X=range(1, 7), y=Y), NUMBERED)
    same(read(tmp_path, csv(X=range(1, 7), y=Y), NUMBERED, species="X").discrete("y"), Y)
    same(read(tmp_path, csv(id=[6.0, 5.0, 4.0, 3.0, 2.0, 1.0], y=Y), NUMBERED).discrete("y"), Y[::-1])


def test_numbered_characters_are_not_tips(tmp_path):
    text = "who,1,2,3,4,5,6\n" + "".join(f"{tip},{tip % 2},0,0,0,0,0\n" for tip in (5, 3, 2, 1))
    with pytest.warns(tt.DataWarning):
        same(read(tmp_path, text, NUMBERED).discrete("1"), [1, 0, 1, NAN, 1, NAN])


@pytest.mark.parametrize("title", ["", "Table S1. Hosts, years, and more\n", "Our isolates\n\n"])
@pytest.mark.parametrize("names", ["strain", "who", "", "#name"])
@pytest.mark.parametrize("first", ["ref1,human,NA", "outgroup,unknown,1990", "Gorilla gorilla,human,unknown"])
def test_a_row_outside_the_tree_is_not_the_header(tmp_path, title, names, first):
    rows = "".join(
        f"{name},{('cow', 'pig')[y]},{2000 + at}\n" for at, (name, y) in enumerate(zip(NAMES, Y, strict=True))
    )
    with pytest.warns(tt.DataWarning, match="1 row with no tip"):
        assert read(tmp_path, f"{title}{names},host,year\n{first}\n{rows}").columns == ("host", "year")


@pytest.mark.parametrize(
    ("top", "columns", "message"),
    [
        ("who,host\nref1,human\nref2,cat\n", ("host",), "2 rows with no tip"),
        ("ref1,cow\n", ("V2",), "no header"),
        ("Gorilla_gorilla,cow\n", ("V2",), "no header"),
        ("Gorilla_gorilla,human\n", ("human",), "taken as the header, though"),
        ("who,cow\n", ("cow",), "taken as the header, though"),
        ("host\nreference,human\n", ("human",), "not the row above it"),
    ],
)
def test_a_doubtful_header_is_reported(tmp_path, top, columns, message):
    rows = "".join(f"{name},{('cow', 'pig')[y]}\n" for name, y in zip(NAMES, Y, strict=True))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read(tmp_path, top + rows).columns == columns
    assert message in str(caught[0].message)


def test_states_run_together():
    with pytest.warns(tt.DataWarning, match="'01', '12' are taken as ambiguous"):
        same(column("0,1,2,01,12,-").weights("x")[3:], [[1, 1, 0], [0, 1, 1], [1, 1, 1]])
    with pytest.raises(ValueError, match="'12' may be a state of its own, or mean 1 or 2"):
        column("0,1,2,12,1,1").weights("x")
    with pytest.warns(tt.DataWarning, match="'12' are taken as ambiguous"):
        same(column("0,1,2,12,1,1").weights("x", "0,1,2")[3], [0, 1, 1])
    same(column("0,1,2,12,1,1").discrete("x", "0,1,2,12"), [0, 1, 2, 3, 1, 1])
    with pytest.warns(tt.DataWarning, match="'AB' may be a state of its own"):
        assert column("A,B,AB,A,B,A").states("x", ordered=False) == ("A", "AB", "B")
    with pytest.raises(ValueError, match="'010', which may be several states or characters"):
        column("010,011,100,101,010,011").discrete("x")
    with pytest.raises(ValueError, match="'Bor_tria' has '01', which looks like states run together"):
        column("0,1,01,0,1,1").continuous("x")
    same(column("01,02,03,01,02,03").discrete("x"), [0, 1, 2, 0, 1, 2])


@pytest.mark.parametrize("code", ["-999", "-9999.0", "-99", "-9", "999", "9999", "-999.9"])
def test_a_number_that_may_mean_missing(code):
    cells = f"3.1,{code},2,5.5,{code},1.2"
    with pytest.warns(tt.DataWarning, match=f"'{code}', looks like a code for missing"):
        assert column(cells).continuous("x")[1] == float(code)
    same(column(cells, missing=float(code)).continuous("x"), [3.1, NAN, 2, 5.5, NAN, 1.2])
    assert column(cells, not_missing=code).to_pandas()["x"].iloc[1] == float(code)


def test_a_code_in_a_covariate_that_was_not_read_here():
    with pytest.warns(tt.DataWarning, match="'mass' has -999, which looks like a code"):
        prepare(TREE, Y, {"mass": [3.1, -999, 2, 5.5, 4, 1.2]}, STATES)
    confirmed = column("3.1,-999,2,5.5,4,1.2", not_missing=-999).to_pandas()
    assert prepare(TREE, Y, confirmed, STATES).design.matrix[1] == -999


def test_states_that_are_spelt_almost_alike():
    with pytest.warns(tt.DataWarning, match=r"'open', 'open\.' are spelt almost alike"):
        assert len(column("open,open.,wood,wood,open,open").states("x", ordered=False)) == 3


def test_other_codes_for_missing():
    assert column("99,120,85,-3.5,-9,60").continuous("x")[0] == 99
    for cells, code in ("0,1,-1,0,1,1", "-1"), ("no,yes,Unknown,no,yes,yes", "Unknown"):
        with pytest.warns(tt.DataWarning, match=f"'{code}', looks like a code"):
            assert len(column(cells).states("x", ordered=False)) == 3
        same(column(cells, missing="-1,unknown").discrete("x"), [0, 1, NAN, 0, 1, 1])
    with pytest.warns(tt.DataWarning, match="'NA' is taken as missing"):
        column("NA,SA,EU,NA,SA,EU").to_pandas()
    regions = column("NA,SA,EU,NA,SA,", not_missing="NA")
    same(regions.discrete("x", ordered=False), [1, 2, 0, 1, 2, NAN])
    assert regions.to_pandas()["x"].iloc[0] == "NA"


@pytest.mark.parametrize(
    "pair",
    [
        "none,male",
        "no care,biparental",
        "without,with",
        "non-flying,flying",
        "unarmed,armed",
        "wingless,winged",
        "cow,pig",
    ],
)
def test_absence_is_the_lower_state(pair):
    assert column(",".join([pair] * 3)).states("x") == tuple(pair.split(","))


def test_the_alphabet_against_the_sense():
    with pytest.warns(tt.DataWarning, match="'high' is the lower"):
        assert column("low,high,low,high,low,high").states("x") == ("high", "low")


def test_a_covariates_categories_ignore_case():
    habitats = "Forest,open,forest,Open,forest,open"
    with pytest.warns(tt.DataWarning, match="'forest' as 'Forest'"):
        from_table = column(habitats).to_pandas("x")
    with pytest.warns(tt.DataWarning, match="Covariate 'x'.*'forest' as 'Forest'"):
        direct = prepare(TREE, Y, {"x": habitats.split(",")}, STATES)
    for data in direct, prepare(TREE, Y, from_table, STATES):
        assert data.design.slopes == ("x[Open]",)
        same(data.design.matrix[:, 0], [0, 1, 0, 1, 0, 1])


def test_several_rows_for_a_tip():
    rows = {"species": [*NAMES, "Ala una", "Ala_dua"], "y": [*Y, 0, None], "z": [*"abcabc", "b", "b"]}
    traits = tt.read_traits(pd.DataFrame(rows), TREE)
    same(traits.discrete("y"), Y)
    with pytest.warns(tt.DataWarning, match="disagree for 1 tip .'Ala_una'.*ambiguous"):
        same(traits.weights("z", ordered=False)[:2], [[1, 1, 0], [0, 1, 0]])
    with pytest.warns(tt.DataWarning, match="disagree for 1 tip.*missing"):
        assert traits.to_pandas("z")["z"].isna().tolist() == [True] + [False] * 5


@given(st.lists(st.tuples(st.sampled_from(NAMES), st.floats(0.1, 8)), max_size=12))
def test_means_and_their_errors(more):
    rows = pd.DataFrame([*((name, 1.5) for name in NAMES), (NAMES[0], 2.5), *more], columns=["species", "x"])
    groups = rows.groupby("species")["x"]
    within = np.square(rows["x"] - groups.transform("mean")).sum() / (len(rows) - len(NAMES))
    traits = tt.read_traits(rows, TREE)
    with pytest.warns(tt.DataWarning, match="given the mean"):
        close(traits.continuous("x"), groups.mean()[NAMES].to_numpy(), 1e-12)
    close(traits.tip_variance("x"), within / groups.size()[NAMES].to_numpy(), 1e-12)
