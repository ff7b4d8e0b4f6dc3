:- module(goal, [default_goal/2, variable_role/3, key_use/2]).
:- use_module(reply).
:- use_module(calls).
:- use_module(bodies).

/** <module> What the clauses alone say of a goal: which is the default, and its arguments' roles.
*/

%!  default_goal(-Goal, -VariableNames) is det.
%   The one tensor-valued predicate that no other calls.
default_goal(Goal, Names) :-
    findall(P, ( tensor_valued(P), \+ called_from_above(P) ), Found),
    sort(Found, Tops),
    (   Tops = [Name/Arity]
    ->  functor(Goal, Name, Arity),
        Goal =.. [_|Arguments],
        foldl(name_argument(Name/Arity), Arguments, [], Reversed),
        reverse(Reversed, Names)
    ;   Tops == []
    ->  fault(none, "no predicate of the program has a tensor value. Add a tensor/2 atom, or \c
                     name a plain goal with goal=.", [])
    ;   maplist([P, Text]>>format(atom(Text), "~q", [P]), Tops, Texts),
        atomic_list_concat(Texts, ', ', List),
        fault(none, "the program has several possible goals: ~w. Choose one with goal=, as in \c
                     goal=\"p(X,Y)\".", [List])
    ).

called_from_above(Predicate) :-
    reachable([Predicate], Below),
    member(Peer, Below),
    calls(Caller, Peer),
    \+ memberchk(Caller, Below),
    reachable([Peer], Reached),
    memberchk(Predicate, Reached),
    !.
called_from_above(Predicate) :-
    tensor_clause(_, Head, Parsed, _),
    \+ indicator(Head, Predicate),
    body_part(Parsed, subgoal(Goal, _)),
    var(Goal),
    \+ ( indicator(Head, Caller), reachable([Predicate], Below), memberchk(Caller, Below) ),
    !.

name_argument(Name/Arity, Variable, Earlier, [Label=Variable|Earlier]) :-
    length([_|Earlier], N),
    functor(Head, Name, Arity),
    (   written_clause(_, Head, _, Names, _),
        arg(N, Head, Argument),
        member(Label=Named, Names),
        Named == Argument,
        \+ sub_atom(Label, 0, _, _, '_'),
        \+ memberchk(Label=_, Earlier)
    ->  true
    ;   atom_concat('Arg', N, Label)
    ).

%!  variable_role(+Goal, +Binding, -Role) is det.
%   Follows one variable of Goal through the clauses. Role is `dense` if it reaches in/1, else
%   `structural` if anything could inspect it, else `lookup` if it is a key, else `label`.
variable_role(Goal, Name=Variable, Role) :-
    retractall(followed(_)),
    findall(Use, ( Variable = '$followed', part_use(subgoal(Goal, own), none, Use) ), Uses),
    (   memberchk(dense-_, Uses)
    ->  (   memberchk(inspected-Place, Uses)
        ->  fault(Place, "~w reaches in/1, so it is a dense input, which Prolog cannot inspect. \c
                          Pass it on unchanged.", [Name])
        ;   Role = dense
        )
    ;   memberchk(inspected-_, Uses)
    ->  Role = structural
    ;   memberchk(key-_, Uses)
    ->  Role = lookup
    ;   Role = label
    ).

:- dynamic followed/1.

holds(Term) :- sub_term(Sub, Term), Sub == '$followed', !.

part_use(Part, Place, Use) :-
    holds(Part),
    (   Part = subgoal(Goal, Renaming),
        \+ holds(Renaming),
        indicator(Goal, Predicate),
        tensor_valued(Predicate)
    ->  goal_use(Goal, Place, Use)
    ;   Part = tensor(Name, Indices),
        \+ holds(Indices),
        key_use(Name, How)
    ->  Use = How-Place
    ;   Part = top(K, X, Goal, _),
        \+ holds(K-X)
    ->  goal_use(Goal, Place, Use)
    ;   Use = inspected-Place
    ).

%!  key_use(+Name, -How) is semidet.
%   In a tensor's Name, the followed variable is a `key` or a `dense` input, and is not inspected.
key_use(Name, How) :-
    compound(Name),
    (   ( Name == in('$followed') ; Name == get(in, '$followed') ; Name == onehot(in('$followed')) )
    ->  How = dense
    ;   ( Name = onehot(Key) -> Key == '$followed' ; \+ is_list(Name) ),
        \+ shape_depends_on_key(Name),
        How = key
    ).

shape_depends_on_key(Name) :-
    ( Head = tensor_atom(Pattern, Shape) ; Head = tensor_atom(Pattern, Shape, _) ),
    written_clause(_, Head, Body, _, _),
    match(Name, Pattern, Outcome),
    ( Outcome == inspected ; holds(Shape-Body) ),
    !.

goal_use(Goal, Place, Use) :-
    (   outline(Goal, 64, Outline)
    ->  variant_sha1(Outline, Hash),
        \+ followed(Hash),
        assertz(followed(Hash)),
        functor(Goal, Name, Arity),
        functor(Head, Name, Arity),
        tensor_clause(Id, Head, Parsed, _),
        match(Outline, Head, Outcome),
        (   Outcome == inspected
        ->  Use = inspected-clause(Id)
        ;   body_part(Parsed, Part),
            part_use(Part, clause(Id), Use)
        )
    ;   Use = inspected-Place
    ).

% Term without the parts that do not hold the variable. Fails where it keeps getting deeper.
outline(Term, Depth, Outline) :-
    (   \+ holds(Term)
    ->  true
    ;   compound(Term)
    ->  Depth > 0,
        Deeper is Depth - 1,
        mapargs([In, Out]>>outline(In, Deeper, Out), Term, Outline)
    ;   Outline = Term
    ).

% Unifies, unless Pattern looks inside the variable or compares it with something else.
match(Term, Pattern, Outcome) :-
    mapsubterms(replaced(Hole), Term, Open),
    occurrences_of_var(Hole, Open, Count),
    unify_with_occurs_check(Open, Pattern),
    (   var(Hole),
        occurrences_of_var(Hole, Open, Count)
    ->  Hole = '$followed',
        Outcome = passed
    ;   Outcome = inspected
    ).

replaced(Hole, Term, Hole) :- Term == '$followed'.
