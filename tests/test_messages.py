"""A message names Python's arguments in Python and a command's options in that command, and changes nothing else."""

import ast
import copy
import json
import pickle
import re
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from typer.main import get_command

import torchthresh as tt
from torchthresh import messages
from torchthresh.arguments import NONNEGATIVE, check_count
from torchthresh.cli.app import app
from torchthresh.cli.wording import options_of, worded
from torchthresh.remedies import Argument, Message, Option, Remedy, State, joined

COMMANDS = list(get_command(app).commands)
NEWICK = "((a:1,b:1):1,(c:1,d:1):1);"
TREE = tt.Tree.from_newick(NEWICK)

NAMES = st.sampled_from(["states", "model", "min_length", "num_samples", "root_variance", "Tree.root_on"])
SETTINGS = st.one_of(
    st.builds(Argument, NAMES, st.none() | st.booleans() | st.integers() | st.text(), st.sampled_from(["", "fit"])),
    st.builds(Option, st.sampled_from(["--bayes", "--jobs", "--keep"])),
)
PARTS = st.recursive(
    st.text() | SETTINGS | st.builds(State, st.integers(0, 3), st.integers(0, 1)),
    lambda parts: st.builds(
        lambda first, second: Remedy(*first, otherwise=None if second is None else Remedy(*second)),
        st.lists(parts, max_size=3),
        st.none() | st.lists(parts, max_size=3),
    ),
    max_leaves=8,
)
MESSAGES = st.lists(PARTS, max_size=5).map(lambda parts: Message(*parts))


@pytest.mark.parametrize(
    ("argument", "python", "command", "option"),
    [
        (Argument("min_length"), "min_length", "fit", "--min-length"),
        (Argument("root", "flat"), "root='flat'", "fit", "--root flat"),
        (Argument("residual", True), "residual=True", "fit", "--residual"),
        (Argument("residual", False), "residual=False", "scan", "--no-residual"),
        (Argument("warmup", 0), "warmup=0", "regress", "--warmup 0"),
        (Argument("num_samples"), "num_samples", "regress", "--samples"),
        (Argument("Tree.root_on"), "Tree.root_on", "fit", "--outgroup"),
        (Argument("missing", of="read_traits"), "read_traits(missing=...)", "fit", "--missing"),
        (Argument("lengths", "unit", of="read_tree"), "read_tree(lengths='unit')", "fit", "--lengths unit"),
    ],
)
def test_an_argument_is_worded_for_its_reader(argument, python, command, option):
    message = Message("Give ", argument, ".")
    assert message == worded(message, "no-such-command") == f"Give {python}."
    assert worded(message, command) == f"Give {option}."


def test_an_argument_outside_a_remedy_is_never_left_out():
    assert worded(Message(Argument("root_variance"), " is negative."), "fit") == "root_variance is negative."


def test_a_remedy_needs_all_that_it_names():
    message = Message("No.", Remedy(" Give ", Argument("model"), " and ", Argument("residual", True), "."))
    assert message == "No. Give model and residual=True."
    assert worded(message, "fit") == "No. Give --model and --residual."
    assert worded(message, "simulate") == worded(message, "regress") == "No."


def test_the_first_remedy_that_a_reader_can_follow_is_offered():
    message = Message(Remedy(Option("--bayes"), otherwise=Remedy(Argument("model"), otherwise=Remedy("neither"))))
    assert message == "model"
    assert [worded(message, name) for name in ("history", "compare", "scan")] == ["--bayes", "--model", "neither"]


def test_an_inner_remedy_is_left_out_alone():
    message = Message(Remedy("Give ", Argument("strip"), Remedy(" to ", Argument("read_tree")), "."))
    assert (message, worded(message, "fit")) == ("Give strip to read_tree.", "Give --strip.")


def test_states_are_named_where_names_are_known():
    message = joined(", ", [State(1), State(0, trait=1), State(2)])
    assert message == message.with_states() == message.with_states(None, None) == "state 1, state 0, state 2"
    assert message.with_states(["no", "yes"]) == "'yes', state 0, state 2"
    assert message.with_states(None, ["wet", "dry"]) == "state 1, 'wet', state 2"


def test_only_text_is_plain():
    assert Message("a", Message("b"), ValueError("c")).is_plain
    assert not any(Message("a", part).is_plain for part in (Argument("b"), Option("--b"), State(0), Remedy("b")))


@given(MESSAGES)
def test_a_message_survives_being_sent_or_stored(message):
    for back in (
        pickle.loads(pickle.dumps(message)),
        pickle.loads(pickle.dumps(ValueError(message))).args[0],
        copy.deepcopy(message),
        Message.from_json(json.loads(json.dumps(message.to_json()))),
    ):
        assert (back, back.parts) == (message, message.parts)
        assert worded(back, "correlate") == worded(message, "correlate")


@given(MESSAGES, st.sampled_from(COMMANDS))
def test_wrapping_an_error_keeps_its_parts(message, command):
    assert worded(Message("file: ", ValueError(message)), command) == "file: " + worded(message, command)


def test_a_warning_that_is_passed_on_keeps_its_parts():
    with messages.collected() as notes:
        messages.warn(Message("Give ", Argument("states"), "."), tt.DataWarning)
    with pytest.warns(tt.DataWarning) as heard:
        messages.pass_on(notes)
    assert worded(heard[0].message, "fit") == "Give --states."


def said(action):
    """The error of an action, or else its first warning."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            action()
        except ValueError as error:
            return error
    return heard[0].message


def written(text, name="file"):
    Path(name).write_text(text)
    return name


def column(cells, names="abcd"):
    rows = "".join(f"{name}\t{cell}\n" for name, cell in zip(names, cells.split(), strict=True))
    return tt.read_traits(written("species\ty\n" + rows), TREE)


@pytest.fixture
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_in_scratch")
@pytest.mark.parametrize(
    ("action", "python", "command", "ending"),
    [
        (lambda: tt.read_tree(written("(a:1,b:1):2;")), "give root_variance.", "fit", "is ignored."),
        (lambda: tt.read_tree(written("[&U]" + NEWICK)), "Tree.root_at_midpoint.", "fit", "--outgroup or --midpoint."),
        (lambda: tt.read_tree(written("(a,b);")), "read_tree(lengths='grafen').", "fit", "or --lengths grafen."),
        (lambda: tt.read_trees(written("(a:1,b:-1);")), "read_tree(min_length=...).", "fit", "use --min-length."),
        (lambda: tt.read_trees(written("(a:1,b:1);(a:1,c:1);")), "same tips.", "fit", "same tips, as --keep does."),
        (lambda: column("0 1 0 1", "wxyz"), "strip, in read_tree or read_traits.", "fit", "off with --strip."),
        (
            lambda: column("p q r p").discrete("y"),
            "ordered=False.",
            "fit",
            "--model such as threshold-unordered or mk-ard.",
        ),
        (lambda: column("p q r p").discrete("y"), "ordered=False.", "correlate", "give the column to --unordered."),
        (lambda: column("p q r p").discrete("y"), "ordered=False.", "regress", "with --states A,B,C."),
        (lambda: column("0.5 1 2 3").discrete("y"), "with states=[...].", "fit", "list them with --states."),
        (lambda: column("+ - + -").discrete("y"), "give states=['-', '+'].", "fit", "give --not-missing -."),
        (
            lambda: column("A B AB A").discrete("y", ordered=False),
            "to say which.",
            "fit",
            "--states, with or without it, to say which.",
        ),
        (lambda: column("0 1 0/1 1").discrete("y"), "Use weights to keep what is known of them.", "fit", "'c'."),
        (lambda: column("1 2 3 4 5", "abcda").continuous("y"), "errors of the means.", "fit", "mean of their rows."),
        (lambda: column("1 2 x 3").continuous("y"), "read_traits(missing=...).", "fit", "give it to --missing."),
        (lambda: column("1 2 x 3").as_array(), "read_traits(missing=...).", "scan", "give it to --missing."),
        (lambda: column("1 2 -999 3").as_array(), "read_traits(not_missing=...).", "scan", "to --not-missing."),
    ],
)
def test_a_readers_remedy_is_one_that_its_user_can_follow(action, python, command, ending):
    found = said(action)
    assert str(found).endswith(python)
    assert worded(found, command).endswith(ending)
    assert set(re.findall(r"--[a-z-]+", worded(found, command))) <= options_of(command)


@pytest.mark.parametrize(
    ("action", "name", "command", "option"),
    [
        (lambda: check_count("num_samples", 0, 1), "num_samples", "regress", "--samples"),
        (lambda: NONNEGATIVE.check("tip_variance", torch.tensor(-1.0)), "tip_variance", "fit", "--tip-variance"),
        (lambda: NONNEGATIVE.check("tip_variance", torch.tensor(-1.0)), "tip_variance", "scan", "tip_variance"),
        (lambda: TREE.rescale(-1), "height", "fit", "--height"),
        (lambda: tt.read_trees("file", burnin=2), "burnin", "fit", "--burnin"),
        (lambda: tt.read_tree("file", strip="("), "strip", "fit", "--strip"),
        (lambda: tt.simulate_tree(1), "num_tips", "simulate", "--tips"),
    ],
)
def test_a_refused_argument_is_named_by_its_option(action, name, command, option):
    found = said(action)
    assert str(found).startswith(f"{name} must ")
    assert worded(found, command) == option + str(found).removeprefix(name)


@pytest.mark.usefixtures("_in_scratch")
@pytest.mark.parametrize("text", ["Give species", "height must be", "residual=True", "read_tree(lengths=...)"])
def test_a_users_own_text_is_kept(text):
    path = written(f"species,{text}\na,{text}\nb,1\nc,2\nd,3\n", text)
    shown = worded(said(lambda: tt.read_traits(path, TREE).continuous(text)), "fit")
    assert shown.startswith(f"{text}, column {text!r}: tip 'a' has {text!r}, which")
    assert shown.endswith("--missing.")


def flags_in(file):
    """Those given to the `Option` of `remedies`. Typer has one of the same name."""
    nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
    names = {"remedies.Option"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module == "torchthresh.remedies":
            names |= {alias.asname or alias.name for alias in node.names if alias.name == "Option"}
    calls = [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) in names]
    return {given.value for call in calls for given in call.args if isinstance(given, ast.Constant)}


def test_every_option_in_a_message_is_one_of_some_command():
    named = {(flag, file.name) for file in Path(tt.__file__).parent.rglob("*.py") for flag in flags_in(file)}
    options = frozenset().union(*map(options_of, COMMANDS))
    assert ("--unordered", "states.py") in named
    assert {(flag, file) for flag, file in named if flag not in options} == set()
