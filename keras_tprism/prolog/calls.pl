:- module(calls,
          [ analyse_calls/0, builtin_atom/2, body_goal/3, inlined/2, tensor_valued/1,
            has_tensor/1, calls/2, reachable/2, recursive/1, predicate_clause/4, indicator/2,
            known_goal/1, relation/1, table_call/1, body_reaches/2
          ]).
:- use_module(reply).
:- use_module(loader).

/** <module> The call graph: which predicates have a tensor value, and which are recursive.
*/

:- dynamic calls/2, tensor_valued/1, recursive/1, relation/1.

indicator(Goal, Name/Arity) :- functor(Goal, Name, Arity).

%!  table_call(+Goal) is semidet.
%   Only the rows of a table answer Goal, and no clause of the program.
table_call(Goal) :-
    indicator(Goal, Predicate),
    relation(Predicate),
    \+ defined(Predicate).

%!  predicate_clause(+Indicator, -Id, -Head, -Body) is nondet.
predicate_clause(Name/Arity, Id, Head, Body) :-
    functor(Head, Name, Arity),
    written_clause(Id, Head, Body, _, _).

%!  builtin_atom(+Goal, -Atom) is semidet.
%   Goal is one of the language's own. A program's definition of the same name wins.
builtin_atom(Goal, Atom) :-
    nonvar(Goal),
    spelling(Goal, Atom),
    indicator(Goal, Predicate),
    \+ defined(Predicate),
    \+ relation(Predicate).

spelling(tensor(Name, Indices), tensor(Name, Indices)).
spelling(vector(Name, Indices), tensor(Name, Indices)).
spelling(matrix(Name, Indices), tensor(Name, Indices)).
spelling(operator(Operator), operator(Operator)).
spelling(subgoal(Goal, Indices), subgoal(Goal, as(Indices))).
spelling(msw(Switch, Value), msw(Switch, Value)).
spelling(free(Indices), free(Indices)).
spelling(scalar(Number), scalar(Number)).
spelling(aggregate(Op), aggregate(Op)).
spelling(attention(Goal), attention(Goal)).
spelling(top(K, X, Goal), top(K, X, Goal)).

%!  inlined(+Goal, -Direct) is semidet.
%   Goal is call/N or phrase/2,3 of something known, and so the same as Direct.
inlined(Goal, Direct) :-
    compound(Goal),
    compound_name_arguments(Goal, Name, [Closure|Extra]),
    callable(Closure),
    Closure \= _:_,
    (   Name == call
    ->  Closure =.. Parts,
        append(Parts, Extra, All),
        Direct =.. All
    ;   Name == phrase,
        ( Extra = [List] -> Rest = [] ; Extra = [List, Rest] ),
        dcg_translate_rule((start --> Closure), (start(List, Rest) :- Direct))
    ).

%!  body_goal(+Body, -Goal, -Within) is nondet.
%   Goal is called by Body. Within is `body`, or the construct that would hide Goal's value.
body_goal(Body, Goal, Within) :- body_goal(Body, body, Goal, Within).

body_goal(Body, _, _, _) :- var(Body), !, fail.
body_goal(Body, Outer, Goal, Within) :-
    ( Body = (A, B) ; Body = (A ; B) ),
    !,
    ( body_goal(A, Outer, Goal, Within) ; body_goal(B, Outer, Goal, Within) ).
body_goal(Body, Outer, Goal, Within) :-
    ( Body = (If -> Then) ; Body = (If *-> Then) ),
    !,
    ( body_goal(If, condition, Goal, Within) ; body_goal(Then, Outer, Goal, Within) ).
body_goal(Body, Outer, Goal, Within) :-
    inlined(Body, Direct),
    !,
    body_goal(Direct, Outer, Goal, Within).
body_goal(Body, Within, Body, Within).
body_goal(Body, Outer, Goal, Within) :-
    builtin_atom(Body, Atom),
    memberchk(Atom, [subgoal(Inner, _), attention(Inner), top(_, _, Inner)]),
    !,
    body_goal(Inner, Outer, Goal, Within).
body_goal(Body, _, Goal, Within) :-
    callable(Body),
    indicator(Body, Predicate),
    \+ defined(Predicate),
    \+ relation(Predicate),
    \+ builtin_atom(Body, _),
    meta_argument(Body, Inner),
    body_goal(Inner, Predicate, Goal, Within).

meta_argument(Goal, Inner) :-
    Goal \= _:_,
    predicate_property(program:Goal, meta_predicate(Modes)),
    arg(N, Modes, Mode),
    arg(N, Goal, Argument),
    callable(Argument),
    (   Mode == ^
    ->  without_quantifiers(Argument, Inner)
    ;   integer(Mode),
        length(Extra, Mode),
        Call =.. [call, Argument|Extra],
        inlined(Call, Inner)
    ).

without_quantifiers(Term, Goal) :-
    ( nonvar(Term), Term = _^Inner -> without_quantifiers(Inner, Goal) ; Goal = Term ).

%!  known_goal(+Goal) is semidet.
known_goal(Goal) :-
    callable(Goal),
    indicator(Goal, Predicate),
    (   defined(Predicate)
    ;   relation(Predicate)
    ;   builtin_atom(Goal, _)
    ;   predicate_property(program:Goal, defined)
    ),
    !.

%!  has_tensor(+Body) is semidet.
has_tensor(Body) :-
    body_goal(Body, Goal, _),
    ( builtin_atom(Goal, _) ; indicator(Goal, Predicate), tensor_valued(Predicate) ),
    !.

%!  reachable(+Predicates, -Reached) is det.
reachable(Predicates, Reached) :-
    sort(Predicates, Start),
    reach(Start, Start, Reached).

reach([], Reached, Reached) :- !.
reach(Frontier, Seen, Reached) :-
    findall(Callee, (member(Caller, Frontier), calls(Caller, Callee)), Callees),
    sort(Callees, Sorted),
    ord_union(Seen, Sorted, More, New),
    reach(New, More, Reached).

%!  body_reaches(+Body, ?Predicate) is nondet.
%   Body calls Predicate, directly or through others.
body_reaches(Body, Predicate) :-
    findall(Callee, ( body_goal(Body, Goal, _), indicator(Goal, Callee) ), Callees),
    reachable(Callees, Reached),
    member(Predicate, Reached).

%!  analyse_calls is det.
analyse_calls :-
    forall(( written_clause(_, Head, Body, _, _), Body \== true, body_goal(Body, Goal, _) ),
           note_call(Head, Goal)),
    drop_entry_points,
    forall(( rule_goal(Predicate, Goal), builtin_atom(Goal, _) ), mark_tensor_valued(Predicate)),
    forall(( defined(Predicate), calls_itself(Predicate) ), assertz(recursive(Predicate))).

note_call(Head, Goal) :-
    indicator(Head, Caller),
    indicator(Goal, Callee),
    ( calls(Caller, Callee) -> true ; assertz(calls(Caller, Callee)) ).

rule_goal(Predicate, Goal) :-
    defined(Predicate),
    once(calls(Predicate, _)),
    predicate_clause(Predicate, _, _, Body),
    body_goal(Body, Goal, _).

mark_tensor_valued(Predicate) :- tensor_valued(Predicate), !.
mark_tensor_valued(Predicate) :-
    assertz(tensor_valued(Predicate)),
    forall(calls(Caller, Predicate), mark_tensor_valued(Caller)).

calls_itself(Predicate) :-
    findall(Callee, calls(Predicate, Callee), Callees),
    reachable(Callees, Reached),
    memberchk(Predicate, Reached).

% prism_main is never run, so it goes, with the helpers that only B-Prolog could run.
drop_entry_points :-
    findall(prism_main/Arity, defined(prism_main/Arity), Mains),
    (   Mains == []
    ->  true
    ;   findall(P, ( rule_goal(P, Goal), builtin_atom(Goal, _) ), Models),
        reachable(Models, Needed),
        findall(P, ( defined(P), \+ memberchk(P, Needed), needs_b_prolog(P) ), Helpers),
        forall(( member(P, Mains) ; member(P, Helpers) ), drop(P))
    ).

needs_b_prolog(Predicate) :-
    reachable([Predicate], Reached),
    member(Below, Reached),
    rule_goal(Below, Goal),
    ( \+ known_goal(Goal) ; Goal = foreach(_ , _) ),
    !.

drop(Name/Arity) :-
    functor(Head, Name, Arity),
    retractall(written_clause(_, Head, _, _, _)),
    retractall(calls(Name/Arity, _)),
    retractall(defined(Name/Arity)).
