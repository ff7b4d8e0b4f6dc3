:- module(compiler,
          [ compile_clauses/1, compile_entry/1, compile_clause/5, hidden_head/3,
            compiled_predicate/2, site_goal/3, may_repeat/1
          ]).
:- use_module(reply).
:- use_module(calls).
:- use_module(bodies).
:- use_module(loader).

/** <module> Rewrites tensor clauses as Prolog that reports what each proof step used.

A clause of p/N becomes one of steps:'p step'/N+3, in a module that a program cannot add to. Its
further arguments are the interned terms known before and after it, and
step(Clause, Sites, Operands, Witness):

  - Sites lists the parts of the body that were passed, each as Site-Detail;
  - Operands lists a subgoal's node, or a term to be named, for each part that has one;
  - Witness lists the clause's variables, if a plain goal could give the same answer twice.

Cuts, conditions and first-argument indexing stay Prolog's own. Beside the parts that `bodies.pl`
gives, a body may hold run(Goal) and either(If,Then,Else), which leave no trace in the step, and
atom(Kind,Shown,Detail,Operands,Goal), which is a site spelled out.
*/

%!  compiled_predicate(?CompiledName, ?Indicator) is nondet.
:- dynamic compiled_predicate/2.

%!  site_goal(?Site, ?Witness, ?Goal) is nondet.
%   The goal at Site, as it reads once the clause's variables have the values Witness.
:- dynamic site_goal/3.

%!  compile_clauses(+Labels) is det.
%   With Labels, every clause has a witness, from which the search spells out its instances.
compile_clauses(Labels) :-
    forall(tensor_valued(Predicate), compile_entry(Predicate)),
    forall(tensor_clause(Id, Head, Parsed, Names),
           compile_clause(Id, Head, Parsed, Names, Labels)).

%!  compile_entry(+Indicator) is det.
compile_entry(Name/Arity) :-
    functor(Head, Name, Arity),
    Head =.. [_|Arguments],
    step_head(Head, Known0, Known, Step, Compiled),
    functor(Compiled, CompiledName, _),
    assertz(compiled_predicate(CompiledName, Name/Arity)),
    assertz(search:(step(Name, Arguments, Known0, Known, Step) :- steps:Compiled)).

step_head(Head, Known0, Known, Step, Compiled) :-
    Head =.. [Name|Arguments],
    atom_concat(Name, ' step', CompiledName),
    append(Arguments, [Known0, Known, Step], All),
    Compiled =.. [CompiledName|All].

%!  hidden_head(+Prefix, +Arguments, -Head) is det.
%   The head of a new predicate, for a part of a body.
hidden_head(Prefix, Arguments, Head) :-
    flag(hidden_heads, N, N + 1),
    atom_concat(Prefix, N, Name),
    Head =.. [Name|Arguments].

%!  compile_clause(+Id, +Head, +Parsed, +VariableNames, +Labels) is det.
compile_clause(Id, Head, Parsed, Names, Labels) :-
    written_clause(Id, Written, _, WrittenNames, Place),
    source_text(Written, WrittenNames, Text),
    indicator(Head, Name/Arity),
    reply(clause(Id, Name, Arity, Text, Place)),
    (   (   Labels == true
        ;   body_part(Parsed, subgoal(_, _))  % In a cycle, tabling may resume a clause twice.
        ;   body_part(Parsed, top(_, _, _, _))
        ;   body_part(Parsed, plain(Goal)), may_repeat(Goal)
        )
    ->  term_variables(Head-Parsed, Witness)
    ;   Witness = none
    ),
    step_head(Head, Known0, Known, step(Id, Sites, Operands, Witness), Compiled),
    code(Parsed, in(Id, Names, Witness), s(Known0, Sites, Operands), s(Known, [], []), Body),
    catch(assertz((steps:Compiled :- program:Body)), Error, fault_from(clause(Id), Error)).

%!  may_repeat(+Body) is semidet.
%   A plain goal could give the same answer twice.
may_repeat(Body) :-
    (   var(Body)
    ;   body_goal(Body, Goal, body),
        indicator(Goal, Predicate),
        \+ single_answers(Predicate)
    ;   sub_term(Sub, Body),
        compound(Sub),
        Sub = (_ ; _)
    ),
    !.

single_answers(Predicate) :- relation(Predicate), \+ loader:defined(Predicate).
single_answers(Predicate) :-
    memberchk(Predicate, [true/0, !/0, (is)/2, (=)/2, (\=)/2, (==)/2, (\==)/2, (<)/2, (>)/2,
                          (=<)/2, (>=)/2, (=:=)/2, (=\=)/2, (\+)/1, between/3]),
    \+ loader:defined(Predicate).

% code(+Parsed, +Context, ?Before, ?After, -Code): Before and After are s(Known, Sites, Operands).
code(and(A, B), Context, S0, S, (First, Second)) :-
    !,
    code(A, Context, S0, S1, First),
    code(B, Context, S1, S, Second).
code(or(A, B), Context, S0, S, (First ; Second)) :-
    !,
    branch(A, Context, S0, S, First),
    branch(B, Context, S0, S, Second).
code(if(Arrow, If, A, B), Context, S0, S, (Guarded ; Second)) :-
    !,
    branch(and(holds(If), A), Context, S0, S, First),
    branch(and(holds(\+ If), B), Context, S0, S, Second),
    Guarded =.. [Arrow, If, First].
code(either(If, A, B), Context, S0, S, (If -> First ; Second)) :-
    !,
    branch(A, Context, S0, S, First),
    branch(B, Context, S0, S, Second).
code(run(Goal), _, S, S, Goal) :- !.
code(top(K, X, Goal, Rival-Open), Context, S0, S, Code) :-
    !,
    Context = in(Id, Names, _),
    rivals(Id, Names, X, Goal, Rivals),
    Shown = top(K, X, Goal),
    % A first call binds the other variables, so that the next two meet the same nodes.
    code(and(run(search:subgoal(Id, Rivals, [], _, _)),
             and(atom(subgoal, Shown, rivals, [All], search:subgoal(Id, Rivals, [], _, All)),
                 atom(subgoal, Shown, top(K), [One],
                      (search:subgoal(Id, Open, [], _, One), X = Rival)))),
         Context, S0, S, Code).
code(plain(Goal), _, S, S, Goal) :- ( Goal == true ; Goal == fail ), !.
code(Part, in(Id, Names, Witness), s(Known0, [Site-Detail|Sites], Operands0),
     s(Known, Sites, Operands), Code) :-
    new_site(Part, Site),
    part(Part, Id, Shown, Kind, Detail, Own, Known0-Known, Code),
    (   Kind == subgoal
    ->  as_written(Detail, Shown, Goal)
    ;   memberchk(Kind, [guard, msw, aggregate])
    ->  Goal = Shown
    ;   Goal = Part
    ),
    assertz(site_goal(Site, Witness, Goal)),
    append(Own, Operands, Operands0),
    source_text(Shown, Names, Text),
    ( ground(Shown) -> Literal = true ; Literal = false ),
    (   memberchk(Kind, [tensor, operator, free]), \+ ground(Detail)
    ->  source_text(Detail, Names, Open)
    ;   Open = ""
    ),
    reply(site(Site, Kind, Text, Literal, Open)).

% Saved graphs name their aggregates by site, and some have no cuts, so cuts are numbered apart.
new_site(Part, Site) :-
    ( Part == plain(!) -> flag(cuts, N, N + 1), Site is -1 - N ; flag(sites, Site, Site + 1) ).

as_written(Use, Goal, Written) :-
    (   subsumes_term(attention(_), Use)
    ->  Use = attention(Inner), as_written(Inner, Goal, Scored), Written = attention(Scored)
    ;   subsumes_term(as(_), Use)
    ->  Use = as(Indices), Written = subgoal(Goal, Indices)
    ;   Written = Goal
    ).

% A goal with an instance for each value of X.
rivals(Id, Names, X, Goal, Rivals) :-
    term_variables(X-Goal, [_|Others]),
    hidden_head('$rivals', Others, Rivals),
    written_clause(Id, _, _, _, Place),
    add_clause(Rivals, Goal, Names, Place, New),
    indicator(Rivals, Predicate),
    assertz(tensor_valued(Predicate)),
    compile_entry(Predicate),
    Rival = atom(subgoal, Goal, own, [Node], compiler:rival(Id, X, Goal, Node)),
    compile_clause(New, Rivals, Rival, Names, true).

% The order of a table's answers varies from run to run, and the order of rivals cuts their ties.
rival(Id, X, Goal, Node) :-
    catch(findall(X-Goal-Node, search:subgoal(Id, Goal, [], _, Node), Found),
          error(existence_error(_, _), context(shift/1, _)),
          fault(clause(Id), "top/3 is not supported inside a cycle, and here its goal depends on \c
                             the goal that calls it. Bound the recursion with a counter, as in \c
                             p(N,X) :- N > 0, M is N-1, ..., p(M,Y).", [])),
    msort(Found, Sorted),
    member(X-Goal-Node, Sorted).

% Each branch binds the shared state when it runs, not when it is compiled.
branch(Parsed, Context, s(Known0, Sites0, Operands0), s(Known, Sites, Operands),
       (Sites0 = Sites1, Operands0 = Operands1, Code, Known = Known1)) :-
    code(Parsed, Context, s(Known0, Sites1, Operands1), s(Known1, Sites, Operands), Code).

% part(+Part, +Clause, -Shown, -Kind, -Detail, -Operands, ?Known, -Code)
part(plain(Goal), Id, Goal, guard, [], [], K-K, Code) :-
    (   body_goal(Goal, !, body)
    ->  Code = Goal
    ;   Code = catch(Goal, error(E, C), search:raised(Id, error(E, C)))
    ).
part(holds(Goal), _, Goal, guard, [], [], K-K, true).
part(atom(Kind, Shown, Detail, Operands, Code), _, Shown, Kind, Detail, Operands, K-K, Code).
part(aggregate(Op), _, aggregate(Op), aggregate, Op, [], K-K, true).
part(tensor(Name, Is), _, Name, tensor, Is, [tensor(Name, Is)], K-K, true).
part(scalar(Number), _, Number, scalar, [], [scalar(Number)], K-K, true).
part(operator(Operator), _, Operator, operator, Operator, [], K-K, true).
part(free(Indices), _, Indices, free, Indices, [], K-K, true).
part(msw(Switch, Value), Id, msw(Switch, Value), msw, [], [switch(Switch, Values), outcome(N)],
     K-K, search:outcome(Id, Switch, Value, Values, N)).
part(subgoal(Goal, Renaming), Id, Goal, subgoal, Renaming, [Node], K0-K,
     search:subgoal(Id, Goal, K0, K, Node)).
