"""Programs that read as Prolog but do not mean what they seem: negative cycles and ProbLog."""

import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import TPrismLayer

USES_P = "\na :- p, scalar(1). a :- scalar(10)."
GAME = "win(X) :- move(X, Y), \\+ win(Y).\nvalue(X) :- ( win(X) -> scalar(1) ; scalar(2) )."
TABLED_GAME = ":- table win/1. win(X) :- move(X, Y), tnot(win(Y)).\np :- win(a)."


def refusal(source, **options):
    with pytest.raises(tp.ProgramError) as caught:
        TPrismLayer(source=source, **options)
    return caught.value


def test_a_cycle_through_negation_is_named_with_its_line():
    error = refusal("a :- p, scalar(1). a :- q, scalar(10).\np :- \\+ q.\nq :- \\+ p.")
    assert "cycle through negation: q/0 -> p/0 -> q/0" in str(error)
    assert (error.line, error.clause) == (3, "q :- \\+ p.")


@pytest.mark.parametrize(
    "rules",
    [
        "p :- \\+ p.",
        "p :- not(q). q :- not p.",
        "p :- \\+ q. q :- r. r :- s. s :- p.",
        "p :- forall(q, fail). q :- p.",
        "p :- ( q -> fail ; true ). q :- p.",
        "p :- ( q *-> fail ; true ). q :- p.",
        "p :- findall(x, q, []). q :- p.",
        "p :- aggregate_all(count, q, 0). q :- p.",
        "p :- \\+ setof(X, q(X), _). q(1) :- p.",
        "p :- exclude(q, [1], [1]). q(1) :- p.",
        "p :- once(\\+ q). q :- call(p).",
        "p :- q, !, fail. p. q :- p.",
        ":- table p/0, q/0. p :- q, !, fail. p. q :- p.",
        "p :- q. p :- \\+ r. q :- p. r :- q.",  # q is left waiting before the negation starts.
        "p :- n(0). n(N) :- M is (N + 1) mod 7, \\+ n(M).",  # It is not tabled.
        ":- table p/0, q/0. p :- tnot(q). q :- tnot(p).",
    ],
)
def test_every_kind_of_negation_is_checked(rules):
    error = refusal(rules + USES_P, goal="a")
    assert "cycle through negation" in str(error)
    assert error.line == 1


def test_the_facts_decide_whether_there_is_a_cycle():
    moves = pd.DataFrame([list(x) for x in ("ab", "bc", "ac", "cd", "xy", "yx")])
    layer = TPrismLayer(source=GAME, facts={"move": moves})
    assert [layer.query(f"value({x})") for x in "abcd"] == [1, 2, 1, 2]
    with pytest.raises(tp.ProgramError, match=r"line 1: a cycle through negation.*win\(x\)"):
        layer.query("value(x)")


@pytest.mark.parametrize(
    ("rules", "holds"),
    [
        ("even(0). even(N) :- N > 0, M is N-1, \\+ even(M). p :- even(5000).", True),
        (":- table even/1. even(0). even(N) :- N > 0, M is N-1, \\+ even(M). p :- even(7).", False),
        ("odd([_|T]) :- ( odd(T) -> fail ; true ). p :- odd([a,a,a]).", True),
        ("size(t(L), N) :- findall(K, (member(T, L), size(T, K)), Ks), sum_list([1|Ks], N). "
         "p :- size(t([t([]), t([t([])])]), 4).", True),
        # A positive cycle, wholly under a negation that could lead back.
        ("e(a,b). e(b,a). r(X,Y) :- e(X,Y). r(X,Y) :- e(X,Z), r(Z,Y). r(c,c) :- \\+ r(a,d). "
         "p :- r(c,c). :- table r/2.", True),
        (":- dynamic seen/0. p :- \\+ seen, assertz(seen), \\+ p, !.", True),
        ("p. unused :- \\+ unused.", True),
        (f"move(a,b). move(b,a). move(b,c). {TABLED_GAME}", False),
        (f"move(a,b). move(b,a). move(a,c). {TABLED_GAME}", True),
    ],
)  # fmt: skip
def test_recursion_through_negation_that_ends_is_allowed(rules, holds):
    layer = TPrismLayer(source=rules + USES_P, goal="a")
    assert layer.query("a") == 10 + holds


def test_the_sandbox_sees_through_the_check(tmp_path):
    error = refusal(f"p :- \\+ ( tell('{tmp_path}/made'), p )." + USES_P)
    assert "sandbox" in str(error)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "clause",
    [
        "0.2::rain :- snow.",
        "0.2::hail. wet :- hail.",
        "1/6::die(1).",
        "t(_)::rain.",
        "P::rain :- P is 0.1.",
        "0.3::rain; 0.7::sun.",
        "0.3::rain; 0.5::sun; 0.2::hail :- snow.",
        "0.3::rain <- snow.",
        "0.3::\\+rain :- snow.",
        "nn(net, [X], Y, [0,1]) :: digit(X, Y).",
        ":- op(700, xfx, ::). 0.2::rain.",
        "0.2::hail. query(hail). evidence(snow, true).",
    ],
)
def test_problog_weights_are_refused(clause):
    error = refusal(f"rain :- scalar(0.4). snow :- scalar(0.1).\n{clause}", goal="rain")
    assert error.line == 2
    assert all(word in str(error) for word in ("ProbLog's `::`", "msw", "scalar"))


@pytest.mark.parametrize(
    ("clause", "cause"),
    [
        ("evidence(snow, true).", "evidence"),
        ("evidence(\\+ snow).", "evidence"),
        ("query(snow).", "query/1"),
        ("rain:0.3 ; sun:0.7.", "annotated disjunction"),
        ("rain:0.3 :- snow.", "scalar(0.3)"),
    ],
)
def test_other_probabilistic_notation_is_refused(clause, cause):
    error = refusal(f"rain :- snow, scalar(0.4). snow :- scalar(0.1).\n{clause}")
    assert error.line == 2
    assert cause in str(error).splitlines()[0]


@pytest.mark.parametrize(
    "source",
    [
        "2::rain. p :- W::rain, scalar(W).",
        ":- op(200, xfy, ::). rain::weather. p :- scalar(2).",
        "evidence(p, 2). p :- evidence(p, W), scalar(W).",
        "evidence(fingerprint, strong). query(q1). p :- scalar(2).",
        "p :- scalar(2). query(p).",
    ],
)
def test_a_program_may_use_those_names_for_its_own_ends(source):
    assert TPrismLayer(source=source).query("p") == 2


@pytest.mark.parametrize("goals", ['e(X,Y), Y \\= "B c"', 'e(X,Y), "B c" == Y', 'e(X,"B c")'])
def test_a_string_in_place_of_a_symbol_gets_a_warning(goals):
    with pytest.warns(UserWarning, match="line 1: \"B c\" is a string.* Write 'B c'"):
        TPrismLayer(source=f"p(X) :- {goals}, scalar(1).", facts={"e": [("a", "B c")]})
