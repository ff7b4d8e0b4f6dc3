:- module(bodies, [parse_clauses/0, tensor_clause/4, body_part/2, body_parts//1, conditional/4]).
:- use_module(reply).
:- use_module(calls).

/** <module> The clauses of tensor-valued predicates, parsed.

A parsed body is and(A,B), or(A,B), if(Arrow,Condition,Then,Else), plain(Goal), or an atom:
tensor(Name,Indices), subgoal(Goal,Use), msw(Switch,Value), operator(Op), free(Indices),
scalar(Number), aggregate(Op) or top(K,X,Goal,Rival-Open). Use is `own`, as(Indices), or attention/1
of either. Open is Goal with the new variable Rival in place of X.
*/

%!  tensor_clause(?Id, ?Head, ?Parsed, ?VariableNames) is nondet.
:- dynamic tensor_clause/4.

%!  parse_clauses is det.
parse_clauses :-
    retractall(tensor_clause(_, _, _, _)),
    forall(( tensor_valued(Name/Arity),
             functor(Head, Name, Arity),
             written_clause(Id, Head, Body, Names, _)
           ),
           ( parse(Body, Id, Parsed), assertz(tensor_clause(Id, Head, Parsed, Names)) )).

parse(Body, _, plain(Body)) :- \+ has_tensor(Body), !.
parse((A, B), Id, and(First, Second)) :-
    !,
    parse(A, Id, First),
    parse(B, Id, Second),
    (   body_goal(B, !, body),
        body_part(First, Part),
        \+ memberchk(Part, [plain(_), operator(_), free(_), aggregate(_)])
    ->  fault(clause(Id), "a goal with a tensor value stands before a cut, which would drop \c
                           terms of its sum. Move the cut before it.", [])
    ;   true
    ).
parse((Either ; Else), Id, if(Arrow, If, First, Second)) :-
    conditional(Either, Arrow, If, Then),
    !,
    parse(Then, Id, First),
    parse(Else, Id, Second).
parse((A ; B), Id, or(First, Second)) :- !, parse(A, Id, First), parse(B, Id, Second).
parse(Body, Id, Parsed) :- conditional(Body, _, _, _), !, parse((Body ; fail), Id, Parsed).
parse(Body, Id, Parsed) :- inlined(Body, Direct), !, parse(Direct, Id, Parsed).
parse(Body, Id, Parsed) :- builtin_atom(Body, Atom), !, parse_atom(Atom, Id, Parsed).
parse(Body, _, subgoal(Body, own)).

parse_atom(attention(Inner), Id, subgoal(Goal, attention(Use))) :-
    !,
    (   builtin_atom(Inner, subgoal(Goal, Use))
    ->  true
    ;   scored(attention/1, Inner, Id),
        Goal-Use = Inner-own
    ).
parse_atom(top(K, X, Goal), Id, top(K, X, Goal, Rival-Open)) :-
    !,
    scored(top/3, Goal, Id),
    (   var(X), \+ free_of_var(X, Goal)
    ->  copy_term([X], Goal, [Rival], Open)
    ;   fault(clause(Id), "in top(K, X, Goal), X must be a variable of Goal.", [])
    ).
parse_atom(Atom, _, Atom).

scored(Construct, Goal, Id) :-
    (   callable(Goal), indicator(Goal, Predicate), tensor_valued(Predicate)
    ->  true
    ;   fault(clause(Id), "~q needs a call of one predicate that has a tensor value. Give the \c
                           score a clause of its own, and call that.", [Construct])
    ).

%!  conditional(+Body, -Arrow, -If, -Then) is semidet.
conditional(Body, Arrow, If, Then) :-
    compound(Body),
    Body =.. [Arrow, If, Then],
    memberchk(Arrow, [->, *->]).

%!  body_part(+Parsed, -Part) is nondet.
%   Part is an atom or a plain goal of Parsed. A condition is a plain goal.
body_part(Parsed, Part) :- phrase(body_parts(Parsed), Parts), member(Part, Parts).

%!  body_parts(+Parsed)// is det.
%   All of them in order. They share their variables with Parsed.
body_parts(and(A, B)) --> !, body_parts(A), body_parts(B).
body_parts(or(A, B)) --> !, body_parts(A), body_parts(B).
body_parts(if(_, If, A, B)) --> !, [plain(If)], body_parts(or(A, B)).
body_parts(Part) --> [Part].
