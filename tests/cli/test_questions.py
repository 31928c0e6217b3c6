"""The commands history, signal and scan, and the options for what a paper reports."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close

import torchthresh as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
TREE, OTHER = tt.simulate_tree(30, seed=1), tt.simulate_tree(30, seed=2)


@pytest.fixture
def table(command):
    torch.manual_seed(3)
    size = tt.PhyloNormal(TREE).sample()
    wings, horns = (each > each.median() for each in tt.PhyloNormal(TREE, offset=size, tip_variance=0.2).sample((2,)))
    wings, horns = wings.long(), horns.long()
    columns = {"wings": np.array(["absent", "present"])[wings], "horns": horns, "size": size, "flat": 1}
    columns |= {"se": torch.rand(30).double() / 4, "p0": 0.95 - 0.9 * wings.double(), "p1": 0.05 + 0.9 * wings.double()}
    frame = pd.DataFrame(columns, pd.Index(TREE.tip_names, name="species"))
    frame.to_csv("traits.csv")
    frame[["wings", "horns", "flat"]].to_csv("few.csv")
    Path("tree.nwk").write_text(TREE.to_newick())
    Path("two.nwk").write_text(f"{TREE.to_newick()}\n{OTHER.to_newick()}\n")
    return frame.assign(wings=wings.numpy())


def result(command, line):
    return json.loads(command(f"{line} --json").out)


def test_history_of_an_irreversible_trait_counts_its_gains(command, table):
    options = (
        "--model mk-custom --rates absent:present --root 1,0 --maps 50 --branches b.csv --lineages l.csv --simmap m"
    )
    assert "absent -> present" in command(f"history FILES --trait wings {options}").out
    changes = pd.read_csv("wings_history.csv").query("quantity == 'changes'").set_index("from")
    assert changes.loc["present", "upper"] == 0 < changes.loc["absent", "lower"] <= table["wings"].sum()
    close(pd.read_csv("b.csv")["prob_absent_to_present"].sum(), changes.loc["absent", "mean"])
    close(pd.read_csv("l.csv").iloc[-1]["mean"], table["wings"].sum())
    assert Path("m").read_text().count("{") >= 50 * 58
    assert Path("wings_history.png").exists()
    assert Path("wings_history_timeline.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--bayes", "--model mk-er --bayes", "--model precursor-1 --hidden"])
def test_history_of_all_traits_over_trees(command, table, options):
    found = result(command, f"history two.nwk few.csv --all-traits --all-trees --maps 40 {options}")
    assert [each["trait"] for each in found["traits"]] == ["wings", "horns"]
    assert "only one observed state" in found["failed"]["flat"]
    times = pd.DataFrame(found["summary"]).query("quantity == 'time'").groupby("trait")["mean"].sum()
    close(times, (TREE.branch_lengths.sum() + OTHER.branch_lengths.sum()) / 2)


def test_ancestors_of_all_traits_over_trees(command, table):
    printed = command("ancestral two.nwk few.csv --all-traits --all-trees --nexus a.nex")
    assert "Failed: 'flat'" in printed.err
    root = pd.read_csv("few_ancestral.csv").query("trait == 'wings' and num_tips == 30")
    each = [tt.fit(tree, table["wings"]).ancestral("integrated").state_probs[-1, 1] for tree in (TREE, OTHER)]
    close(root["prob_present"], [np.mean(each)])
    assert {"a_wings.nex", "few_ancestral_horns.png"} <= {path.name for path in Path().iterdir()}


def test_what_is_known_reaches_the_fit(command, table):
    def value(options):
        return result(command, f"fit FILES {options}")["log_likelihood"]

    close(value("--probabilities p0,p1"), tt.fit(TREE, table[["p0", "p1"]]).log_likelihood)
    noisy = tt.fit(TREE, table["size"], "bm", tip_variance=table["se"] ** 2)
    close(value("--trait size --model bm --std-error se"), noisy.log_likelihood)
    close(value("--trait wings --tip-variance 0.2"), tt.fit(TREE, table["wings"], tip_variance=0.2).log_likelihood)
    known = tt.with_known_nodes(TREE, table["wings"], {("t1", "t2"): 1})
    close(value("--trait wings --known t1,t2=present"), tt.fit(*known).log_likelihood)
    nodes = result(command, "ancestral FILES --trait wings --known t1,t2=present --model mk-er")["nodes"]
    close(nodes[known[0].mrca(["t1", "t2"])]["prob_present"], 1)


def test_fit_checks_tests_predicts_and_saves(command, table):
    line = "fit FILES --trait wings --covariate size --residual --predict size=-1,1 --check --simulations 50"
    printed = command(f"{line} --effects e.svg --save fit.json -o out.json").out
    assert all(word in printed for word in ("no signal", "close_share", "prob_present", "Wrote wings_check.png"))
    found, saved = json.loads(Path("out.json").read_text()), tt.load_fit("fit.json")
    close([row["prob_present"] for row in found["predictions"]], saved.predict([-1.0, 1.0])["prob_present"])
    close(found["check"][1]["observed"], table["wings"].mean())
    close([row["p_value"] for row in found["signal_tests"]], saved.signal_tests()["p_value"])


def test_regress_over_trees_shows_each_prior_beside_its_posterior(command, table):
    line = "regress two.nwk traits.csv --trait wings --covariate size --all-trees --method importance --predict size=0"
    printed = command(f"{line} --effects e.png").out
    assert "over 2 trees" in printed
    assert any(row.startswith("intercept") and row.endswith("Normal(0, 2.5)") for row in printed.splitlines())


def test_compare_says_what_it_left_out_and_sums_up_trees(command, table):
    printed = command("compare two.nwk traits.csv --trait wings --all-trees --rates absent:present --summary s.csv").out
    assert "mk-hidden (not in the default list; --models all adds them)" in printed
    summary = pd.read_csv("s.csv")
    assert "mk-custom" in set(summary["model"])
    close(summary["weight"].sum(), 1)
    found = result(command, "compare FILES --trait size --models bm,lambda --covariate se")
    close(
        found["models"][0]["aic"], min(tt.fit(TREE, table["size"], each, table["se"]).aic for each in ("bm", "lambda"))
    )


@pytest.mark.slow
def test_compare_all(command, table):
    found = result(command, "compare FILES --trait wings --models all")
    assert {"mk-hidden", "threshold-ou", "threshold-jump"} <= {row["model"] for row in found["models"]}
    assert found["left_out"]["mk-sym"] == "with two states, the same as mk-er"


def test_signal(command, table):
    rows = result(command, "signal FILES --trait wings --trait size --simulations 99")["tests"]
    assert [(row["trait"], row["measure"]) for row in rows] == [("wings", "lambda"), ("wings", "D"), ("size", "lambda")]
    close(rows[2]["p_no_signal"], tt.fit(TREE, table["size"], "lambda").signal_tests()["p_value"][0])
    assert "no signal" in command("signal FILES --trait wings").out


def test_scan_a_matrix_with_the_tips_in_columns(command, table):
    genes = pd.DataFrame({"horny": table["horns"], "winged": table["wings"], "bare": 1 - table["wings"]})
    genes.T.rename_axis("Gene").to_csv("genes.Rtab", sep="\t")
    assert "2 candidates separate" in command("scan FILES genes.Rtab --trait wings -o s.csv").out
    saved, expected = pd.read_csv("s.csv", index_col=0), tt.scan(TREE, table["wings"], genes).set_index("candidate")
    close(saved["p_value"], expected["p_value"][saved.index])
    assert saved["slope"][:2].isna().all()
    assert saved["sign"][["winged", "bare"]].tolist() == [1, -1]
    assert Path("s.png").exists()
    assert Path("s.csv.journal").exists()
    own = result(command, "scan tree.nwk few.csv few.csv --trait wings")["results"]
    assert [(row["candidate"], row["note"]) for row in own] == [("horns", ""), ("flat", "does not vary")]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit FILES --trait wings --model mk-custom", "needs --rates"),
        ("fit FILES --trait wings --rates absent:present", "--rates must go with the model 'mk-custom'"),
        ("fit FILES --trait wings --model mk-custom --rates absent:presnt", "Did you mean 'present'"),
        ("fit FILES --trait wings --known t1=present", "not an inner node"),
        ("fit FILES --trait wings --known t1,t2", "TIP,TIP=STATE"),
        ("fit FILES --trait wings --std-error se", "give --probabilities"),
        ("fit FILES --trait size --model bm --std-error size", "at least 0"),
        ("fit FILES --trait wings --probabilities p0,p1", "only one"),
        ("fit FILES --trait wings --predict size=1", "need a --covariate"),
        ("fit FILES --all-traits --check", "only for one trait"),
        ("history FILES --trait size --model bm", "no states"),
        ("history FILES --trait wings --hidden", "no hidden states"),
        ("ancestral FILES --trait wings --label A=t1,t99", "no tip named 't99'"),
        ("ancestral FILES --trait wings --colors red,blu", "not 'blu'"),
        ("ancestral FILES --trait wings --state-names a", "a name for each"),
        ("scan FILES few.csv --trait wings -o few.csv", "is an input"),
    ],
)
def test_bad_options_get_one_line_and_write_nothing(command, table, line, message):
    before = set(Path().iterdir())
    assert message in command(line, 1).err.splitlines()[-1]
    assert set(Path().iterdir()) == before
