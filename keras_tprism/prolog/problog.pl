:- module(problog, [refuse_problog/0]).
:- use_module(reply).
:- use_module(loader).

/** <module> Refuses ProbLog's notation, which reads as Prolog clauses that nothing ever calls.

A program that does call ::/2, query/1 or evidence/2 has given them a meaning of its own.
*/

%!  refuse_problog is det.
refuse_problog :-
    (   annotated_clause(Id, Notation)
    ->  fault(clause(Id), "~s is not part of this language. For a fixed weight, write \c
                           `rain :- scalar(0.2), snow.` For a learned choice, write \c
                           `values(sky, [rain,sun]).` and `rain :- msw(sky, rain).` Proofs are \c
                           added up, so they must exclude each other.", [Notation])
    ;   statement(evidence, Id, _)
    ->  fault(clause(Id), "ProbLog's evidence is not part of this language, and would be ignored. \c
                           Put the observed goal in a clause's body, and divide by its value.", [])
    ;   statement(query, Id, Asked), mentioned(Asked)
    ->  fault(clause(Id), "ProbLog's query/1 is not part of this language, and another goal would \c
                           be answered. Remove it, and pass goal= or call layer.query.", [])
    ;   true
    ).

annotated_clause(Id, "ProbLog's `::`") :-
    defined((::)/2),
    written_clause(Id, ::(Weight, _), _, _, _),
    ( \+ current_op(_, _, program:(::)) ; number(Weight) ),
    !,
    \+ mentioned((::)/2).
annotated_clause(Id, "ProbLog's `::`") :-
    written_clause(Id, (First ; _), _, _, _),
    subsumes_term(::(_, _), First).
annotated_clause(Id, "an annotated disjunction") :-
    written_clause(Id, (First ; _), _, _, _),
    subsumes_term(_:_, First).

% A clause of Name that nothing calls, about a goal of the program's predicate About.
statement(Name, Id, About) :-
    member(Name/Arity, [query/1, evidence/1, evidence/2]),
    defined(Name/Arity),
    \+ mentioned(Name/Arity),
    functor(Head, Name, Arity),
    written_clause(Id, Head, Body, _, _),
    Body == true,
    arg(1, Head, Literal),
    callable(Literal),
    ( Literal = (\+ Goal) -> callable(Goal) ; Goal = Literal ),
    functor(Goal, Functor, Count),
    About = Functor/Count,
    defined(About).

% Whether Name/Arity stands in a directive, or in the body of another predicate, even as a closure.
mentioned(Name/Arity) :-
    (   written_clause(_, Head, Body, _, _), \+ functor(Head, Name, Arity)
    ;   directive(Body, _), Body \= dynamic(_), Body \= table(_)
    ),
    sub_term(Part, Body),
    callable(Part),
    functor(Part, Name, Given, _),
    Given =< Arity,
    !.
