:- module(joins, [search_shape/3]).
:- use_module(reply).
:- use_module(calls).
:- use_module(goal).
:- use_module(search).

/** <module> Works out the shape of a program over facts, once, with placeholders for symbols.

'$slot'(N) is the goal's variable N if N >= 0, the clause's variable -N if N > -1000, and else the
argument -1000-N of the call. So one node serves every caller, and whether an argument is given or
produced is left to the runtime. Wherever Prolog would need a placeholder's value, the run ends
with a fault that names the clause, and the program is searched in the usual way.
*/

:- dynamic head/2, viewed/1, answered/2, passed_on/1.

most_steps(2048).

%!  search_shape(+Goal, +PassedOn, -Node) is det.
%   PassedOn numbers the goal's variables that are no symbols. Node is -1 if Goal has no proof.
search_shape(Goal, PassedOn, Node) :-
    forall(member(Number, PassedOn), assertz(passed_on(Number))),
    answers(none, Goal, Answers),
    ( Answers = [_-Found] -> Node = Found ; Node = -1 ).

% A variable that the callee binds to a placeholder becomes one of the caller's, and is passed in.
subgoal(Clause, Variables, Goal, Arguments, Node) :-
    general_call(Goal, Call, Passed),
    answers(Clause, Call, Answers),
    term_variables(Goal, Open),
    (   Answers = produces(Positions)
    ->  maplist(at(Open), Positions, Produced),
        maplist(hold(Clause, Variables), Produced),
        subgoal(Clause, Variables, Goal, Arguments, Node)
    ;   Arguments = Passed,
        member(Open-Node, Answers)
    ).

at(List, Position, Element) :- nth1(Position, List, Element).

% Fails if View has no proof whatever the facts.
negated(Clause, View, Arguments, Node) :-
    (   ground(View)
    ->  once(subgoal(Clause, [], View, Arguments, Node))
    ;   too_early(Clause, "a variable under its negation is not yet bound. Put the negation \c
                           after what binds it")
    ).

% Passed has a term for each argument, then the placeholders that lie deeper.
general_call(Goal, Call, Passed) :-
    Goal =.. [Name|Arguments],
    foldl(general_argument, Arguments, General, Direct, Deeper, []),
    append(Direct, Deeper, Pairs),
    foldl(parameter, Pairs, Terms, 1, _),
    Call =.. [Name|General],
    Passed =.. [call, []|Terms].

general_argument(Argument, General, Direct, Deeper0, Deeper) :-
    phrase(holes(Argument, General), Pairs),
    (   placeholder(Argument), Pairs = [Direct]
    ->  Deeper0 = Deeper
    ;   Direct = _-[],
        append(Pairs, Deeper, Deeper0)
    ).

parameter('$slot'(Number)-Term, Term, Position, Next) :-
    Number is -1000 - Position,
    Next is Position + 1.

% Open is Term with a new variable for each placeholder of a symbol. Lists Variable-Placeholder.
holes(Term, Open) -->
    (   { placeholder(Term) }
    ->  ( { Term = '$slot'(N), passed_on(N) } -> { Open = Term } ; [Open-Term] )
    ;   { compound(Term) }
    ->  { compound_name_arguments(Term, Name, Arguments) },
        foldl(holes, Arguments, Parts),
        { compound_name_arguments(Open, Name, Parts) }
    ;   { Open = Term }
    ).

% Answers pairs the values of Call's variables with a node, or is produces(Positions).
answers(Clause, Call, Answers) :-
    variant_sha1(Call, Key),
    (   answered(Key, Known)
    ->  (   Known == pending
        ->  refuse(Clause, "it calls a goal that depends on itself. Bound it with a counter")
        ;   Answers = Known
        )
    ;   assertz(answered(Key, pending)),
        solve(Clause, Key, Call, Answers),
        retract(answered(Key, pending)),
        assertz(answered(Key, Answers))
    ).

solve(Clause, Key, Call, Answers) :-
    count(calls, Clause),
    indicator(Call, Predicate),
    (   ( tensor_valued(Predicate) ; viewed(Predicate) )
    ->  no_head_inspects(Call)
    ;   refuse(Clause, "its subgoal has no tensor value")
    ),
    Call =.. [Name|Arguments],
    term_variables(Call, Open),
    findall(Open-Step, search:step(Name, Arguments, [], _, Step), Steps),
    (   setof(N, produces(Steps, N), Positions)
    ->  Answers = produces(Positions)
    ;   findall(Values-Node,
                ( member(Values-Step, Steps),
                  arg(1, Step, Own),
                  count(steps, Own),
                  record_step(Key, Name-Arguments, Values, [], Step, Node)
                ),
                Answers)
    ).

produces(Steps, Position) :-
    member(Values-_, Steps),
    nth1(Position, Values, Value),
    has_placeholder(Value).

count(Counter, Clause) :-
    flag(Counter, Count, Count + 1),
    most_steps(Most),
    (   Count < Most
    ->  true
    ;   refuse(Clause, "it has too many forms to be unrolled. A counter needs a test, as N > 0")
    ).

no_head_inspects(Call) :-
    phrase(holes(Call, Open), Pairs),
    (   Pairs \== [], head(Open, Clause), member(Hole-_, Pairs), nonvar(Hole)
    ->  refuse(Clause, "its head matches an argument against a pattern")
    ;   true
    ).

placeholder(Term) :- nonvar(Term), Term = '$slot'(_).

has_placeholder(Term) :- sub_term(Sub, Term), placeholder(Sub), !.

% The rest is called by the clauses that joinable.pl writes.

fact(Clause, Variables, Fact) :-
    Fact =.. [_|Arguments],
    maplist(hold(Clause, Variables), Arguments),
    (   maplist(one_symbol, Arguments)
    ->  true
    ;   refuse(Clause, "it looks inside a fact's argument")
    ).

hold(Clause, Variables, Term) :-
    (   nonvar(Term)
    ->  true
    ;   \+ attvar(Term), nth1(N, Variables, Variable), Variable == Term
    ->  Number is -N,
        Term = '$slot'(Number)
    ;   refuse(Clause, "facts bind a variable that plain Prolog made or constrained")
    ).

one_symbol(Term) :- ( placeholder(Term) -> true ; ground(Term), \+ has_placeholder(Term) ).

% A goal that is given a placeholder must mean the same as it does with a variable.
tried(Clause, Goal) :-
    general_call(Goal, Call, _),
    answers(Clause, Call, _).

% Fails where Prolog can tell now.
compares(Clause, Name, A, B) :-
    Name \== (=), ( var(A) ; var(B) ),
    !,
    too_early(Clause, "it compares a variable that is not yet bound. Put the test after what \c
                       binds it").
compares(Clause, _, A, B) :-
    nonvar(A), nonvar(B), A \== B,
    has_placeholder(A-B),
    (   one_symbol(A), one_symbol(B)
    ->  true
    ;   refuse(Clause, "it compares an argument with a pattern")
    ).

needs_join(Goal) :- ( has_placeholder(Goal) ; reads_facts(Goal) ), !.

reads_facts(Body) :-
    body_reaches(Body, Relation),
    relation(Relation),
    !.

may_cut(Clause, Deferred) :-
    ( var(Deferred) -> true ; refuse(Clause, "whether its cut is reached depends on the data") ).

not_inspected(Clause, Goal) :-
    (   has_placeholder(Goal)
    ->  indicator(Goal, Predicate),
        format(string(Cause), "~q needs the value of an argument", [Predicate]),
        refuse(Clause, Cause)
    ;   true
    ).

only_keys(Clause, Tensors, Others) :-
    (   ( has_placeholder(Others) ; member(Name, Tensors), inspects_key(Name) )
    ->  refuse(Clause, "it uses an argument as a number, an index, a switch or a shape")
    ;   true
    ).

inspects_key(Name) :-
    phrase(holes(Name, Open), Pairs),
    select('$followed'-_, Pairs, Others),
    maplist([Hole-Hole]>>true, Others),
    \+ key_use(Open, key).

% The usual search takes such a test without a word, so Python is told to warn of it.
too_early(Clause, Cause) :- reply(cause(unbound)), refuse(Clause, Cause).

refuse(none, Cause) :- !, fault(none, "~s.", [Cause]).
refuse(Clause, Cause) :- fault(clause(Clause), "~s.", [Cause]).
