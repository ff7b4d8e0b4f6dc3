:- module(facts, [read_facts/2]).
:- use_module(reply).
:- use_module(calls).
:- use_module(watchdog).

/** <module> Makes the rows of the tables facts of the program.
*/

%!  read_facts(+In, +Given) is det.
%   Unless they are Given, the first call of one ends the run and asks for them.
read_facts(In, Given) :-
    forall(( Given == false, general_fact(Fact) ), asserta((program:Fact :- facts:wanted))),
    repeat,
    read(In, Term),
    ( Term == rows -> ! ; assertz(program:Term), next_goal(-1), fail ),
    forall(( computes, general_fact(Fact), table_call(Fact) ),
           assertz((program:Fact :- facts:with_equal_numbers(Fact)))).

general_fact(Fact) :- relation(Name/Arity), functor(Fact, Name, Arity).

wanted :-
    reply(wanted(facts)),
    fault(none, "the search needs the facts.", []).

% Python gives all other numbers the form that they will meet.
computes :- written_clause(_, _, Body, _, _), body_goal(Body, _ is _, _), !.

% 2 and 2.0 are one symbol, so a table has only one of them.
with_equal_numbers(Fact) :-
    mapargs(equal_number, Fact, Other),
    Other \== Fact,
    clause(program:Other, true).

equal_number(Value, Value).
equal_number(Number, Other) :-
    number(Number),
    abs(Number) =< 2**53,
    ( float(Number) -> Other is integer(Number) ; Other is float(Number) ),
    Other =:= Number.
