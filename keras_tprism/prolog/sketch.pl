:- module(sketch, [sketch_indices/2, outline_rules/1]).
:- use_module(reply).
:- use_module(calls).
:- use_module(bodies).

/** <module> What can be shown of a program whose search must wait for data.
*/

%!  sketch_indices(+Goal, -Indices) is semidet.
%   A guess at Goal's free indices that needs no data: those of its first simple proof, with the
%   plain goals taken as true. It lets Keras chain layers before `adapt`.
sketch_indices(Goal, Indices) :-
    call_with_inference_limit(sketch(Goal, [], Indices), 200000, Result),
    !,
    Result \== inference_limit_exceeded.

sketch(Goal, Above, Free) :-
    nonvar(Goal),
    indicator(Goal, Predicate),
    \+ memberchk(Predicate, Above),
    tensor_clause(_, Goal, Parsed, _),
    phrase(shown(Parsed, [Predicate|Above]), Shown),
    ground(Shown),
    (   memberchk(free(Kept), Shown)
    ->  true
    ;   findall(I, ( select(index(I), Shown, Rest), \+ memberchk(index(I), Rest) ), Kept)
    ),
    foldl([Part, In, Out]>>( memberchk(Part, [operator(l1_norm), operator(l2_norm)])
                           -> once(append(Out, [_], In))
                           ;  Out = In
                           ), Shown, Kept, Free).

shown(and(A, B), Above) --> !, shown(A, Above), shown(B, Above).
shown(or(A, B), Above) --> !, ( shown(A, Above) ; shown(B, Above) ).
shown(if(_, _, A, B), Above) --> !, shown(or(A, B), Above).
shown(subgoal(Goal, attention(Use)), Above) --> !, shown(subgoal(Goal, Use), Above).
shown(subgoal(Goal, own), Above) --> !, { sketch(Goal, Above, Indices) }, indices(Indices).
shown(subgoal(_, as(Indices)), _) --> !, indices(Indices).
shown(tensor(_, Indices), _) --> !, indices(Indices).
shown(free(Indices), _) --> !, [free(Indices)].
shown(operator(Operator), _) --> !, [operator(Operator)].
shown(_, _) --> [].

indices(Indices) --> { is_list(Indices) }, foldl([I, [index(I)|Rest], Rest]>>true, Indices).

%!  outline_rules(+Goal) is det.
%   Replies outline(Head, Parts) for each way through each clause below Goal, as written.
outline_rules(Goal) :-
    indicator(Goal, Top),
    reachable([Top], Below),
    forall(( tensor_clause(Id, Head, Parsed, Names),
             indicator(Head, Predicate),
             memberchk(Predicate, Below),
             phrase(way(Parsed), Way),
             \+ ( member(plain(Never), Way), Never == fail )
           ),
           ( source_text(Head, Names, Text),
             convlist(outline_part(Names), Way, Parts),
             reply(outline(Text, [part(clause, Id, [])|Parts]))
           )).

way(and(A, B)) --> !, way(A), way(B).
way(or(A, B)) --> !, ( way(A) ; way(B) ).
way(if(_, If, A, B)) --> !, ( [plain(If)], way(A) ; [plain(\+ If)], way(B) ).
way(Part) --> [Part].

outline_part(Names, Part, part(Kind, Text, Shown)) :-
    part_outline(Part, Kind, Term, Indices),
    source_text(Term, Names, Text),
    ( is_list(Indices) -> List = Indices ; List = [Indices] ),
    maplist(named(Names), List, Shown).

named(Names, Term, Text) :- source_text(Term, Names, Text).

part_outline(plain(Goal), guard, Goal, []) :- Goal \== true.
part_outline(top(K, X, Goal, _), guard, top(K, X, Goal), []).
part_outline(aggregate(Op), aggregate, Op, []).
part_outline(subgoal(Goal, attention(Use)), attention, Goal, Indices) :-
    part_outline(subgoal(Goal, Use), _, _, Indices).
part_outline(tensor(Name, Indices), tensor, Name, Indices).
part_outline(msw(Switch, Value), msw, msw(Switch, Value), []).
part_outline(scalar(Number), scalar, Number, []).
part_outline(operator(Operator), operator, Operator, []).
part_outline(free(Indices), free, [], Indices).
part_outline(subgoal(Goal, as(Indices)), subgoal, Goal, Indices).
part_outline(subgoal(Goal, own), subgoal, Goal, Indices) :-
    copy_term(Goal, Copy),
    ( sketch_indices(Copy, Found) -> Indices = Found ; Indices = [] ).
