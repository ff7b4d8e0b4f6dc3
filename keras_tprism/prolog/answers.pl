:- module(answers, [note_entry/2, search_row/2, search_answers/3, reply_values/1]).
:- use_module(library(varnumbers)).
:- use_module(reply).
:- use_module(calls).
:- use_module(compiler).
:- use_module(search).

/** <module> The nodes of a goal that may hold variables: one for each answer, or one for their sum.

The sum is the clause '$sum'(Frozen, Kept) :- Goal, in which Frozen is Kept-Goal with its variables
numbered. It is compiled when it is first needed, so it changes the number of no other clause.
*/

:- dynamic entry/2.

%!  note_entry(+Goal, +VariableNames) is det.
note_entry(Goal, Names) :- assertz(entry(Goal, Names)).

%!  search_row(+Goal, -Node) is det.
%   Any variables of Goal are summed over. Node is -1 if Goal has no proof.
search_row(Goal, Node) :-
    (   ( ground(Goal) -> search_goal(Goal, Found) ; summed(Goal, [], Found) )
    ->  Node = Found
    ;   Node = -1
    ).

%!  search_answers(+Goal, +Shown, -Nodes) is det.
%   Replies the values of Shown, a list of Name=Variable, in each answer. Others are summed over.
search_answers(Goal, Shown, Nodes) :-
    findall(Shown-Node, summed(Goal, Shown, Node), Found),
    msort(Found, Sorted),
    pairs_keys_values(Sorted, Answers, Nodes),
    maplist(reply_values, Answers).

%!  reply_values(+Bindings) is det.
reply_values([]).
reply_values([Name=Value|Bindings]) :-
    (   ground(Value)
    ->  reply(value(Value))
    ;   source_text(Value, [], Text),
        fault(none, "a proof leaves ~w open, as ~s, so its values cannot be listed. Bind it in the \c
                     goal or in the program, as with member/2.", [Name, Text])
    ),
    reply_values(Bindings).

summed(Goal, Kept, Node) :-
    ( retract(entry(Entry, Names)) -> compile_sum(Entry, Names) ; true ),
    copy_term(Kept-Goal, Frozen),
    numbervars(Frozen, 0, _),
    search_goal('$sum'(Frozen, Kept), Node).

compile_sum(Goal, Names) :-
    source_text(Goal, Names, Text),
    flag(clauses, Id, Id + 1),
    assertz(written_clause(Id, summed(Goal), Goal, Names, at('the goal', 0, Text))),
    assertz(tensor_valued('$sum'/2)),
    compile_entry('$sum'/2),
    Body = and(run(varnumbers:varnumbers(Frozen, Kept-Goal)), subgoal(Goal, own)),
    compile_clause(Id, '$sum'(Frozen, Kept), Body, Names, false).
