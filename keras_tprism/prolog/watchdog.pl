:- module(watchdog, [start_watchdog/2, next_goal/1, admit_node/1, exhausted/2]).
:- use_module(reply).
:- use_module(calls).
:- use_module(compiler).

/** <module> Stops a search that passes its limits, and says which predicate was growing.

A second thread interrupts the search twenty times a second. The interrupt notes the innermost
recursive predicate on the stack; the one noted most often gets the blame.
*/

:- dynamic sample/2.

%!  start_watchdog(+Seconds, +Nodes) is det.
start_watchdog(Seconds, Nodes) :-
    next_goal(-1),
    nb_setval(graph_size, Nodes),
    thread_self(Searcher),
    thread_create(( repeat, sleep(0.05), thread_signal(Searcher, watchdog:tick(Seconds)), fail ),
                  _, [detached(true)]).

%!  next_goal(+Row) is det.
%   Restarts the clock, which runs for each goal by itself.
next_goal(Row) :-
    get_time(Now),
    nb_setval(watched, Row-Now).

%!  admit_node(+Number) is det.
%   Nodes are numbered from 0. Each is checked, so that the limit does not depend on the clock.
admit_node(Number) :-
    nb_getval(graph_size, Nodes),
    ( Number < Nodes -> true ; note_growing, exhausted(graph_size, Nodes) ).

tick(Seconds) :-
    put_char(pulse, '.'),
    flush_output(pulse),
    note_growing,
    nb_getval(watched, _-Start),
    get_time(Now),
    ( Now - Start > Seconds -> exhausted(search_seconds, Seconds) ; true ).

note_growing :-
    nb_getval(watched, Row-_),
    prolog_current_frame(Frame),
    ( growing(Frame, 200, Predicate) -> assertz(sample(Row, Predicate)) ; true ).

growing(Frame, Depth, Predicate) :-
    (   prolog_frame_attribute(Frame, predicate_indicator, Module:Name/Arity),
        ( Module == program, Predicate = Name/Arity ; compiled_predicate(Name, Predicate) ),
        recursive(Predicate)
    ->  true
    ;   Depth > 0,
        Shallower is Depth - 1,
        prolog_frame_attribute(Frame, parent, Parent),
        growing(Parent, Shallower, Predicate)
    ).

%!  exhausted(+Limit, +Value)
exhausted(Limit, Value) :-
    nb_getval(watched, Row-_),
    reply(row(Row)),
    Cure = "Give it a base case or bind its arguments; if the search is just large, pass",
    (   culprit(Row, Predicate),
        growing_clause(Predicate, Id)
    ->  fault(clause(Id), "the search passed the limit ~w=~w while ~q was growing. ~s \c
                           limits=tp.Limits(~w=...).", [Limit, Value, Predicate, Cure, Limit])
    ;   fault(none, "the search passed the limit ~w=~w. If it is just large, pass \c
                     limits=tp.Limits(~w=...).", [Limit, Value, Limit])
    ).

% The clauses that lead back to their own predicate come before its other rules.
growing_clause(Predicate, Id) :-
    predicate_clause(Predicate, Id, _, Body),
    body_reaches(Body, Predicate).
growing_clause(Predicate, Id) :-
    predicate_clause(Predicate, Id, _, Body),
    Body \== true.

culprit(Row, Predicate) :-
    findall(Sampled, sample(Row, Sampled), Samples),
    msort(Samples, Sorted),
    clumped(Sorted, Counts),
    sort(2, @>=, Counts, [Predicate-_|_]).
culprit(_, Predicate) :- recursive(Predicate).
culprit(_, Predicate) :- tensor_valued(Predicate), Predicate \= '$goal'/_, Predicate \= '$sum'/_.
