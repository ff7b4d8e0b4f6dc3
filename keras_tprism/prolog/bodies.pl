:- module(bodies, [parse_clauses/1, tensor_clause/4, body_part/2]).
:- use_module(reply).
:- use_module(calls).

/** <module> The clauses of tensor-valued predicates, parsed.

A parsed body is and(A,B), or(A,B), if(Arrow,Condition,Then,Else), plain(Goal), or an atom:
tensor(Name,Indices), subgoal(Goal,Renaming), msw(Switch,Value), operator(Op), free(Indices) or
scalar(Number). Renaming is `own` or as(Indices). A join(Fact,Locals) is a goal over a table of
facts that the search leaves to the runtime, with placeholders for the variables in Locals.
*/

%!  tensor_clause(?Id, ?Head, ?Parsed, ?VariableNames) is nondet.
:- dynamic tensor_clause/4.

%!  parse_clauses(+Joins) is det.
parse_clauses(Joins) :-
    retractall(tensor_clause(_, _, _, _)),
    forall(( tensor_valued(Name/Arity),
             functor(Head, Name, Arity),
             written_clause(Id, Head, Body, Names, _)
           ),
           (   (   Joins == true, parse_joins(Head, Body, Id, Parsed)
               ->  true
               ;   parse(Body, Id, Parsed)
               ),
               assertz(tensor_clause(Id, Head, Parsed, Names))
           )).

% Facts can be left to the runtime where what they bind is only ever the key of a tensor.
parse_joins(Head, Body, Id, Parsed) :-
    nonvar(Body),
    \+ body_goal(Body, !, _),
    comma_list(Body, Goals),
    partition(table_goal, Goals, [Fact|Facts], Others),
    comma_list(Rest, [true|Others]),
    parse(Rest, Id, Tail),
    term_variables(Head, Given),
    term_variables(Given-Fact-Facts, All),
    append(Given, Locals, All),
    \+ ( body_part(Tail, Part), member(Local, Locals), \+ at_most_a_key(Local, Part) ),
    foldl(before_tail(Locals), Facts, join(Fact, Locals), Joined),
    Parsed = and(Joined, Tail).

before_tail(Locals, Fact, Earlier, and(Earlier, join(Fact, Locals))).

table_goal(Goal) :-
    compound(Goal),
    indicator(Goal, Predicate),
    relation(Predicate),
    \+ loader:defined(Predicate),
    \+ ( arg(_, Goal, Argument), compound(Argument) ).

at_most_a_key(Variable, Part) :- free_of_var(Variable, Part), !.
at_most_a_key(Variable, tensor(Name, Indices)) :-
    compound(Name),
    free_of_var(Variable, Indices),
    \+ ( member(Head, [tensor_atom(Name, _), tensor_atom(Name, _, _)]),
         written_clause(_, Head, Body, _, _),
         ( nonvar(Variable) ; Body \== true )
       ).

parse(Body, _, plain(Body)) :- \+ has_tensor(Body), !.
parse((A, B), Id, and(First, Second)) :-
    !,
    parse(A, Id, First),
    parse(B, Id, Second),
    (   body_goal(B, !, body),
        body_part(First, Part),
        \+ memberchk(Part, [plain(_), operator(_), free(_)])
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
parse(Body, _, Atom) :- builtin_atom(Body, Atom), !.
parse(Body, _, subgoal(Body, own)).

conditional(Body, Arrow, If, Then) :-
    compound(Body),
    Body =.. [Arrow, If, Then],
    memberchk(Arrow, [->, *->]).

%!  body_part(+Parsed, -Part) is nondet.
%   Part is an atom or a plain goal of Parsed. A condition is a plain goal.
body_part(and(A, B), Part) :- !, ( body_part(A, Part) ; body_part(B, Part) ).
body_part(or(A, B), Part) :- !, ( body_part(A, Part) ; body_part(B, Part) ).
body_part(if(_, If, A, B), Part) :- !, ( Part = plain(If) ; body_part(or(A, B), Part) ).
body_part(Part, Part).
