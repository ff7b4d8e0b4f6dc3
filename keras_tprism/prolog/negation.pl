:- module(negation, [guarded_body/4, guarded/2, refuse_undefined/0]).
:- use_module(reply).
:- use_module(calls).
:- use_module(library(prolog_wrap)).
:- use_module(library(sandbox)).
:- use_module(library(wfs)).

/** <module> Stops a search in which a goal depends on its own failure.

A predicate may recurse through negation, as even(N) does on \+ even(N-1). Only a goal that comes
back to itself has no meaning, so the check is made during the search. It is put around the
negations that could come back, and the rest of a program runs as it was written.
*/

:- multifile sandbox:safe_meta/2.
sandbox:safe_meta(negation:guarded(_, Goal), [Goal]).

%!  guarded_body(+Clause, +Predicate, +Body, -Guarded) is det.
guarded_body(Id, Predicate, Body, Guarded) :-
    (   Body \== true, recursive(Predicate)
    ->  nb_setval(negations, 0-none),
        guard(Body, Id-Predicate, Guarded)
    ;   Guarded = Body
    ).

guard(Body, _, Body) :- var(Body), !.
guard((A, B), In, (First, Second)) :-
    !,
    ( cut_and_fail(B) -> guard_negated(A, In, "a cut and fail", First) ; guard(A, In, First) ),
    guard(B, In, Second).
guard((Either ; Else), In, (First ; Second)) :-
    !,
    (   conditional(Either, Arrow, If, Then), Else \== fail, Else \== false
    ->  guard_negated(If, In, "a condition", Condition),
        guard(Then, In, Branch),
        First =.. [Arrow, Condition, Branch]
    ;   guard(Either, In, First)
    ),
    guard(Else, In, Second).
guard(Body, In, Guarded) :-
    conditional(Body, Arrow, If, Then),
    !,
    guard(If, In, Condition),
    guard(Then, In, Branch),
    Guarded =.. [Arrow, Condition, Branch].
guard(Goal, In, Guarded) :-
    body_goal(Goal, Part, Within),
    (   Within == condition
    ->  How = "a condition"
    ;   indicator(Part, Construct),
        needs_every_answer(Construct),
        \+ loader:defined(Construct),
        format(string(How), "~q", [Construct])
    ),
    cycle(Part, In, How, Cycle),
    !,
    Guarded = negation:guarded(Cycle, program:Goal).
guard(Goal, _, Goal).

guard_negated(Goal, In, How, Guarded) :-
    (   cycle(Goal, In, How, Cycle), \+ body_goal(Goal, !, body)
    ->  Guarded = negation:guarded(Cycle, program:Goal)
    ;   Guarded = Goal
    ).

conditional(Body, Arrow, If, Then) :-
    compound(Body),
    Body =.. [Arrow, If, Then],
    memberchk(Arrow, [->, *->]).

cut_and_fail(Body) :-
    nonvar(Body),
    Body = (First, Rest),
    ( First == !, ( Rest == fail ; Rest == false ) -> true ; cut_and_fail(Rest) ).

needs_every_answer(Name/_) :-
    memberchk(Name, [\+, not, forall, foreach, ignore, findall, findnsols, bagof, setof, aggregate,
                     aggregate_all, include, exclude, partition, convlist, order_by, group_by]).

% Goal calls a predicate from which Path leads back to the clause's own.
cycle(Goal, Id-Predicate, How, cycle(Id, How, [Predicate|Path])) :-
    body_goal(Goal, Inner, _),
    indicator(Inner, Callee),
    recursive(Callee),
    shortest_path([[Callee]], [Callee], Predicate, Path),
    !.

shortest_path([[Last|Before]|Queue], Seen, Target, Path) :-
    (   Last == Target
    ->  reverse([Last|Before], Path)
    ;   findall(Next, ( calls(Last, Next), \+ memberchk(Next, Seen) ), New),
        findall([Next, Last|Before], member(Next, New), Longer),
        append(Queue, Longer, Later),
        append(New, Seen, More),
        shortest_path(Later, More, Target, Path)
    ).

%!  guarded(+Cycle, +Goal)
%   Tabling suspends a call whose table is still being filled. A suspension that leaves Goal means
%   that Goal needs the answers of a goal that is waiting for Goal. Inside findall/3 it is an error.
guarded(Cycle, Goal) :-
    b_getval(negations, Outer),
    deeper(Outer, Cycle, Goal, Inner),
    b_setval(negations, Inner),
    Missing = error(existence_error(Type, _), _),
    catch(reset(Goal, _, Suspended), Missing,
          ( memberchk(Type, [reset, reset/3]) -> Suspended = true ; throw(Missing) )),
    ( Suspended == 0 -> b_setval(negations, Outer) ; refuse(Cycle, Goal) ).

% Without a table, a cycle is an endless descent. Brent's method finds it with one remembered goal.
% The first levels are free, for a program that uses assert may repeat a goal and still end.
deeper(Above-Mark, Cycle, Goal, Depth-Next) :-
    Depth is Above + 1,
    (   Depth < 1024
    ->  Next = Mark
    ;   Goal =@= Mark
    ->  refuse(Cycle, Goal)
    ;   Depth /\ Above =:= 0
    ->  copy_term(Goal, Next)
    ;   Next = Mark
    ).

%!  refuse_undefined is det.
%   tnot/1 settles some cycles. It calls the other goals undefined, and they would count as true.
refuse_undefined :-
    nb_setval(in_tnot_cycle, []),
    forall(( calls(Predicate, (tnot)/1), once(tnot_cycle(Predicate, Cycle)),
             reachable([Predicate], Below), member(Name/Arity, Below),
             shortest_path([[Name/Arity]], [Name/Arity], Predicate, _)
           ),
           (   functor(Head, Name, Arity),
               wrap_predicate(program:Head, negation, Call, negation:two_valued(Cycle, Head, Call))
           )).

tnot_cycle(Predicate, Cycle) :-
    predicate_clause(Predicate, Id, _, Body),
    body_goal(Body, tnot(Goal), _),
    cycle(Goal, Id-Predicate, "tnot/1", Cycle).

% Only the call that enters the cycle sees its final answers.
two_valued(Cycle, Head, Call) :-
    b_getval(in_tnot_cycle, Entered),
    Cycle = cycle(_, _, [Predicate|_]),
    (   member(Other, Entered), reachable([Predicate], Below), memberchk(Other, Below)
    ->  call(Call)
    ;   b_setval(in_tnot_cycle, [Predicate|Entered]),
        call_delays(Call, Condition),
        ( Condition == true -> b_setval(in_tnot_cycle, Entered) ; refuse(Cycle, Head) )
    ).

refuse(cycle(Id, How, Path), Qualified) :-
    strip_module(Qualified, _, Goal),
    maplist(term_to_atom, Path, Names),
    atomic_list_concat(Names, ' -> ', Shown),
    source_text(Goal, [], Text),
    fault(clause(Id), "a cycle through negation: ~w, where the first call stands in ~s. So ~s \c
                       depends on its own outcome, and the program has no single meaning. Negate \c
                       only goals that do not lead back, or choose between cases with msw/2.",
          [Shown, How, Text]).
