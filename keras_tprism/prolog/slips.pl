:- module(slips, [report_slips/0]).
:- use_module(reply).
:- use_module(calls).
:- use_module(loader).

/** <module> Finds slips of the pen, which would change a clause's value in silence.

Prolog warns of every variable that stands once. Here a head may ignore an argument, as a bias or a
label does, so one in a head is doubted only if the body has its name in lower case.
*/

%!  report_slips is det.
report_slips :-
    forall(slip(Message, Place), reply(slip(Message, Place))).

slip(Message, Place) :-
    written_clause(_, _, Body, _, Place),
    once(string_as_symbol(Body, String)),
    atom_string(Atom, String),
    format(string(Message), "~q is a string, which Prolog tells from every symbol. Write ~q.",
           [String, Atom]).
slip(Message, Place) :-
    \+ style(-singleton),
    written_clause(_, Head, Body, Names, Place),
    Body \== true,
    member(Name=Variable, Names),
    \+ sub_atom(Name, 0, _, _, '_'),
    occurrences_of_var(Variable, Head-Body, 1),
    downcase_atom(Name, Lower),
    (   has_symbol(Body, Lower)
    ->  format(string(Guess), "Should the atom ~q be ~w?", [Lower, Name])
    ;   free_of_var(Variable, Head),
        Guess = "Is it misspelt?"
    ),
    format(string(Message), "the variable ~w stands only once in its clause. ~s If not, write _~w.",
           [Name, Guess, Name]).

% As an argument of a call or a key of a tensor, and not as an index or a whole name.
has_symbol(Body, Atom) :-
    body_goal(Body, Goal, _),
    ( builtin_atom(Goal, Own) -> arg(1, Own, Term) ; Term = Goal ),
    compound(Term),
    \+ is_list(Term),
    arg(_, Term, Argument),
    Argument == Atom,
    !.

% A fact is asked about it, or a variable of a fact is compared with it.
string_as_symbol(Body, String) :-
    body_goal(Body, Fact, _),
    table_call(Fact),
    arg(_, Fact, Argument),
    (   String = Argument
    ;   var(Argument),
        body_goal(Body, Test, _),
        Test =.. [Name, A, B],
        memberchk(Name, [=, \=, ==, \==, dif]),
        ( A == Argument -> String = B ; B == Argument, String = A )
    ),
    string(String).
