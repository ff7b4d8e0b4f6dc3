:- module(joinable, [compile_joinable/0]).
:- use_module(reply).
:- use_module(calls).
:- use_module(bodies).
:- use_module(compiler).
:- use_module(loader).
:- use_module(joins, []).

/** <module> Rewrites clauses so that the search leaves their facts to the runtime.

A goal over facts, or a comparison of what they bind, is not run but reported as an atom. Plain
predicates over facts become *views*: subgoals that count 1. All else is still run by Prolog, behind
a check that no placeholder reaches it. `joins.pl` has what the rewritten clauses call.

The context of a clause is in(Id, Names, Variables, Deferred, Whole). Deferred is bound once an atom
that may find nothing has been passed.
*/

%!  compile_joinable is det.
compile_joinable :-
    findall(Predicate, view(Predicate), Views),
    forall(member(Predicate, Views), assertz(joins:viewed(Predicate))),
    forall(( tensor_valued(Predicate) ; member(Predicate, Views) ), compile_entry(Predicate)),
    forall(tensor_clause(Id, Head, Parsed, Names), compile_joinable(Id, Head, Parsed, Names)),
    forall(( member(Name/Arity, Views), functor(Head, Name, Arity),
             written_clause(Id, Head, Body, Names, _)
           ),
           compile_joinable(Id, Head, plain(Body), Names)).

view(Name/Arity) :-
    defined(Name/Arity),
    \+ tensor_valued(Name/Arity),
    \+ relation(Name/Arity),
    functor(Head, Name, Arity),
    (   joins:reads_facts(Head)
    ->  true
    ;   findall(Head, written_clause(_, Head, _, _, _), Heads),
        length(Heads, Count),
        Count =< 32,  % Each clause is traced by itself.
        \+ ( member(Written, Heads), compound(Written), arg(_, Written, A), compound(A) )
    ).

compile_joinable(Id, Head, Parsed, Names) :-
    Head =.. [Name|Arguments],
    phrase(linear_all(Arguments, Distinct, [], _), Equalities),
    Linear =.. [Name|Distinct],
    foldl([Equality, Rest, and(in_head(Equality), Rest)]>>true, Equalities, Parsed, Body),
    term_variables(Linear-Body, Variables),
    joinable(Body, in(Id, Names, Variables, _, Linear-Body), Joinable),
    phrase(body_parts(Parsed), Parts),
    convlist(tensor_name, Parts, Tensors),
    convlist(inspected, Parts, Inspected),
    assertz(joins:head(Linear, Id)),
    Checked = and(Joinable, run(joins:only_keys(Id, Tensors, Inspected))),
    compile_clause(Id, Linear, Checked, Names, true).

% A head without constants or repeated variables, and the equalities that it stood for.
linear(Term, Linear, Seen0, Seen) -->
    (   { var(Term) }
    ->  (   { member(Earlier, Seen0), Earlier == Term }
        ->  { Seen = Seen0 }, [Linear = Term]
        ;   { Linear = Term, Seen = [Term|Seen0] }
        )
    ;   { compound(Term) }
    ->  { compound_name_arguments(Term, Name, Arguments) },
        linear_all(Arguments, Parts, Seen0, Seen),
        { compound_name_arguments(Linear, Name, Parts) }
    ;   { Seen = Seen0 }, [Linear = Term]
    ).

linear_all([], [], Seen, Seen) --> [].
linear_all([Term|Terms], [Part|Parts], Seen0, Seen) -->
    linear(Term, Part, Seen0, Seen1),
    linear_all(Terms, Parts, Seen1, Seen).

tensor_name(tensor(Name, _), Name).

inspected(tensor(_, Indices), Indices).
inspected(subgoal(_, Use), Use).
inspected(top(K, _, _, _), K).
inspected(Part, Part) :-
    memberchk(Part, [msw(_, _), scalar(_), operator(_), free(_), aggregate(_)]).

% joinable(+Parsed, +Context, -Joinable)
joinable(and(A, B), In, and(C, D)) :- !, joinable(A, In, C), joinable(B, In, D).
joinable(or(A, B), In, or(C, D)) :- !, joinable(A, In, C), joinable(B, In, D).
joinable(if(Arrow, If, A, B), In, and(Check, if(Arrow, If, C, D))) :-
    !,
    checked(If, In, Check),
    joinable(A, In, C),
    joinable(B, In, D).
joinable(in_head(Equality), In, Joinable) :- !, compared(Equality, true, In, Joinable).
joinable(plain(Goal), In, Joinable) :- !, plain(Goal, In, Joinable).
joinable(msw(Switch, Value), In, and(Check, msw(Switch, Value))) :-
    !,
    checked(msw(Switch, Value), In, Check).
joinable(subgoal(Goal, Use), In, Joinable) :- !, called(Goal, Goal, Use, In, Joinable).
joinable(top(K, X, Goal, Rival-Open), In, and(run(Held), and(Best, Same))) :-
    !,
    In = in(Id, _, Variables, _, _),
    Held = ( joins:tried(Id, Open), joins:hold(Id, Variables, Rival) ),
    called(Open, top(K, X, Goal), top(K, Rival), In, Best),
    compared(X = Rival, true, In, Same).
joinable(Part, _, Part).

plain(Goal, In, and(Check, plain(Goal))) :- var(Goal), !, checked(Goal, In, Check).
plain((A, B), In, and(C, D)) :- !, plain(A, In, C), plain(B, In, D).
plain(!, in(Id, _, _, Deferred, _), and(run(joins:may_cut(Id, Deferred)), plain(!))) :- !.
plain(Goal, In, Joinable) :-
    ( Goal = (Either ; Else) -> true ; Either = Goal, Else = fail ),
    conditional(Either, Arrow, If, Then),
    !,
    Parsed = if(Arrow, If, plain(Then), plain(Else)),
    joinable(Parsed, In, Joinable).
plain(Goal, In, Joinable) :-
    compound(Goal),
    compound_name_arity(Goal, Name, 2),
    memberchk(Name, [=, \=, ==, \==]),
    !,
    compared(Goal, Goal, In, Joinable).
plain(Goal, in(Id, _, Variables, Deferred, _), Atom) :-
    table_call(Goal),
    !,
    Atom = atom(fact, Goal, [], [fact(Goal)], (Deferred = true, joins:fact(Id, Variables, Goal))).
plain(Goal, In, either(joins:needs_join(Goal), Viewed, plain(Goal))) :-
    viewed(Goal, In, Viewed),
    !.
plain(Goal, In, and(Check, plain(Goal))) :-
    (   body_goal(Goal, !, body)
    ->  In = in(Id, _, _, Deferred, _),
        Check = run((joins:may_cut(Id, Deferred), joins:not_inspected(Id, Goal)))
    ;   checked(Goal, In, Check)
    ).

checked(Term, in(Id, _, _, _, _), run(joins:not_inspected(Id, Term))).

compared(Test, Shown, in(Id, _, _, Deferred, _), either(Compares, Atom, Plain)) :-
    Test =.. [Name, A, B],
    ( memberchk(Name, [=, ==]) -> Fact = same(A, B) ; Fact = different(A, B) ),
    Compares = joins:compares(Id, Name, A, B),
    Atom = atom(test, Shown, [], [fact(Fact)], Deferred = true),
    ( Shown == true -> Plain = run(Test) ; Plain = plain(Test) ).

called(Goal, Shown, Use, in(Id, _, Variables, Deferred, _), Joinable) :-
    call_atoms(Shown, Use, Arguments, Node, Atoms),
    Search = joins:subgoal(Id, Variables, Goal, Arguments, Node),
    Joinable = and(run((Deferred = true, Search)), Atoms).

call_atoms(Shown, Use, Arguments, Node,
           and(atom(call, Shown, [], [fact(Arguments)], true),
               atom(subgoal, Shown, Use, [Node], true))).

viewed(Goal, In, Joinable) :-
    indicator(Goal, Predicate),
    joins:viewed(Predicate),
    !,
    called(Goal, Goal, view, In, Joinable).
viewed((A ; B), In, Joinable) :-
    \+ body_goal((A ; B), !, body),
    term_variables(A-B, Shared),
    new_view(Shared, [A, B], In, View),
    called(View, (A ; B), view, In, Joinable).
viewed(\+ Goal, In, either(Search, and(run(Deferred = true), Atoms), plain(true))) :-
    In = in(Id, _, _, Deferred, Whole),
    term_variables(Goal, All),
    include(stands_outside(Goal, Whole), All, Shared),
    new_view(Shared, [Goal], In, View),
    Search = joins:negated(Id, View, Arguments, Node),
    call_atoms(\+ Goal, absent, Arguments, Node, Atoms).

stands_outside(Goal, Whole, Variable) :-
    occurrences_of_var(Variable, Goal, Inside),
    \+ occurrences_of_var(Variable, Whole, Inside).

new_view(Arguments, Bodies, in(Id, Names, _, _, _), View) :-
    hidden_head('$view', Arguments, View),
    indicator(View, Predicate),
    assertz(joins:viewed(Predicate)),
    compile_entry(Predicate),
    written_clause(Id, _, _, _, Place),
    forall(member(Body, Bodies),
           ( add_clause(View, Body, Names, Place, New),
             compile_joinable(New, View, plain(Body), Names)
           )).
