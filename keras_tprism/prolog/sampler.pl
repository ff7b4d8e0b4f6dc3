:- module(sampler, [require_forward/1, sample/4]).
:- use_module(library(nb_set)).
:- use_module(reply).
:- use_module(calls).
:- use_module(bodies).
:- use_module(compiler).
:- use_module(search).
:- use_module(answers).
:- use_module(watchdog).

/** <module> Runs a program forward, drawing the outcome of each switch that it meets.

A run has a chain of random numbers, and the Nth choice of a proof is made by the Nth number. So the
choices of one proof are independent, while a clause that is tried after another has failed meets
the same outcomes. Each proof thus holds with exactly its probability. A run in which several hold
is kept in proportion to their number, so the draws follow q even if proofs overlap.

A clause of p/N becomes one of runs:'p run'/N+2, with the chain before and after it. A link is
link(Next, Number, Rest), where Rest is what scalars have left of Number. The chain ends in
room(Count), which says how many links may yet be added.
*/

:- set_prolog_flag(optimise, true).
:- dynamic probabilities/2, drawn/3.

%!  require_forward(+Body) is det.
%   Gives up unless nothing below Body has a value but switches and scalars.
require_forward(Body) :-
    forall(( body_reaches(Body, Name/Arity), functor(Goal, Name, Arity), builtin_atom(Goal, Atom) ),
           ( memberchk(Atom, [msw(_, _), scalar(_), subgoal(_, _)]) -> true ; give_up )).

%!  sample(+Goal, +Shown, +Switches, +Task) is det.
%   Replies the values of Shown in each draw. Switches lists pairs Switch-Probabilities.
sample(Goal, Shown, Switches, sample(Count, Seed, Attempts, Choices)) :-
    forall(member(Switch-Shares, Switches), assertz(probabilities(Switch, Shares))),
    forall(tensor_clause(Id, Head, Parsed, _), compile_run(Id, Head, Parsed)),
    nb_setval(running, none),
    set_random(seed(Seed)),
    next_goal(-1),
    catch(draws(Goal, Shown, Count, Attempts, Choices), error(E, Context),
          ( nb_getval(running, Id), blame(Id, error(E, Context)) )).

% A catch round each test of a counter would take a third of the time, so those note their clause.
blame(none, Error) :- !, throw(Error).
blame(Id, Error) :- search:raised(Id, Error).

draws(Goal, Shown, Count, Attempts, Choices) :-
    run_head(Goal, Chain, _, Run),
    Tally = tally(0, 1, 0),
    between(1, inf, Runs),
    Chain = link(room(Choices), 0, 0),
    findall(Shown, runs:Run, Proved),
    kept(Proved, Runs, Attempts, Tally, Draw),
    reply_values(Draw),
    arg(1, Tally, Count),
    !.

% Tally has the draws that count, the most proofs of any run, and the runs that had a proof. A run
% with more proofs than any before starts the count again: the earlier ones were kept too readily.
kept([], Runs, Attempts, tally(_, _, Successes), _) :-
    Runs >= Attempts * (Successes + 1),
    fault(none, "the sampler nearly always fails: ~D of ~D runs had a proof, which passes the \c
                 limit attempts=~w for each draw. The goal may be impossible. Use layer.answers, \c
                 ask for less, or pass limits=tp.Limits(attempts=...).",
          [Successes, Runs, Attempts]).
kept([First|Others], Runs, _, Tally, Draw) :-
    Tally = tally(Draws, Most, Before),
    Successes is Before + 1,
    nb_setarg(3, Tally, Successes),
    ( Runs =< 100 * Successes -> next_goal(-1) ; true ),  % One that mostly fails has no more time.
    length([First|Others], Proofs),
    (   Proofs > Most
    ->  nb_setarg(1, Tally, 0),
        nb_setarg(2, Tally, Proofs),
        fail
    ;   Chosen is random(Most),
        nth0(Chosen, [First|Others], Draw),
        More is Draws + 1,
        nb_setarg(1, Tally, More)
    ).

run_head(Head, Chain0, Chain, Run) :-
    Head =.. [Name|Arguments],
    atom_concat(Name, ' run', RunName),
    append(Arguments, [Chain0, Chain], All),
    Run =.. [RunName|All].

compile_run(Id, Head, Parsed) :-
    run_head(Head, Chain0, Chain, Run),
    functor(Run, Name, _),
    indicator(Head, Predicate),
    ( compiled_predicate(Name, Predicate) -> true ; assertz(compiled_predicate(Name, Predicate)) ),
    code(Parsed, Id, Chain0, Chain, Body),
    catch(assertz((runs:Run :- program:Body)), Error, fault_from(clause(Id), Error)).

% code(+Parsed, +Clause, ?Chain0, ?Chain, -Code)
code(and(A, B), Id, C0, C, (First, Second)) :-
    !,
    code(A, Id, C0, C1, First),
    code(B, Id, C1, C, Second).
code(or(A, B), Id, C0, C, (First, C = C1 ; Second, C = C2)) :-
    !,
    code(A, Id, C0, C1, First),
    code(B, Id, C0, C2, Second).
code(if(Arrow, If, A, B), Id, C0, C, (Guarded ; Second)) :-
    !,
    code(or(A, B), Id, C0, C, (First ; Second)),
    (   Arrow == (->)
    ->  Condition = (system:nb_linkval(running, Id), If)
    ;   code(plain(If), Id, C0, _, Condition)
    ),
    Guarded =.. [Arrow, Condition, First].
code(plain(Goal), Id, C, C, Code) :-
    !,
    Noted = system:nb_linkval(running, Id),
    (   ( Goal == true ; Goal == ! )
    ->  Code = Goal
    ;   body_goal(Goal, !, body)
    ->  Code = (Noted, sampler:watch(Goal, Watch), Goal, sampler:is_new(Watch))
    ;   may_repeat(Goal)
    ->  Caught = catch(Goal, error(E, Context), search:raised(Id, error(E, Context))),
        Code = (sampler:watch(Goal, Watch), Caught, sampler:is_new(Watch))
    ;   Code = (Noted, Goal)
    ).
code(msw(Switch, Value), Id, C0, C, sampler:(Onward, Draw, Found = outcome(Value))) :-
    !,
    onward(Id, C0, C, Number, Onward),
    Draw = (   ground(Switch), drawn(Switch, Number, Found)
           ->  true
           ;   first_draw(Id, Switch, Number, Found)
           ).
code(scalar(Weight), Id, C0, C, sampler:(Onward, pass(Id, Weight, C))) :-
    !,
    onward(Id, C0, C, _, Onward).
code(subgoal(Goal, _), Id, C0, C, Code) :-
    !,
    ( callee(Goal, C0, C, Code) -> true ; Code = sampler:call_subgoal(Id, Goal, C0, C) ).
code(_, _, C, C, sampler:give_up).

% Code that takes the next link, and its number.
onward(Id, Chain0, Chain, Number, (Chain0 = link(Next, _, _), Take)) :-
    Take = (   Next = link(_, Number, _)
           ->  Chain = Next
           ;   extend(Id, Chain0, Chain), Chain = link(_, Number, _)
           ).

callee(Goal, Chain0, Chain, runs:Run) :-
    callable(Goal),
    indicator(Goal, Predicate),
    tensor_valued(Predicate),
    run_head(Goal, Chain0, Chain, Run).

% The rest is called by the compiled clauses.

call_subgoal(Id, Goal, Chain0, Chain) :-
    ( callee(Goal, Chain0, Chain, Run) -> call(Run) ; not_a_subgoal(Id, Goal) ).

give_up :-
    reply(wanted(values)),
    fault(none, "the program cannot be run forward.", []).

% Plain Prolog counts each distinct answer once.
watch(Goal, Variables-Seen) :- term_variables(Goal, Variables), Seen = seen(none, none).

is_new(Answer-Seen) :-
    Seen = seen(First, Later),
    (   First == none
    ->  nb_setarg(1, Seen, Answer)
    ;   First \=@= Answer,
        ( Later == none -> empty_nb_set(Empty), nb_setarg(2, Seen, Empty) ; true ),
        arg(2, Seen, Set),
        add_nb_set(Answer, Set, true)
    ).

% Adds four links at once, since the cost lies in keeping them from backtracking.
extend(Id, Link, Next) :-
    Link = link(room(Room), _, _),
    (   Room > 0
    ->  A is random_float, B is random_float, C is random_float, D is random_float,
        Less is Room - 4,
        nb_setarg(1, Link, link(link(link(link(room(Less), D, D), C, C), B, B), A, A)),
        Link = link(Next, _, _)
    ;   fault(clause(Id), "a run of the sampler passed the limit choices, so it may never end. \c
                           Give its recursion a test such as N > 0, or make it less likely to go \c
                           on. If it is just long, pass limits=tp.Limits(choices=...).", [])
    ).

% The first use of a switch, or one that is at fault.
first_draw(Id, Switch, Number, Found) :-
    compile_switch(Id, Switch),
    once(drawn(Switch, Number, Found)).

% The scalars that are tried at one link take their parts of its number in turn, round a circle.
% So of clauses whose scalars add up to 1, just one holds.
pass(Id, Expression, Chain) :-
    catch(Weight is float(Expression), Error, search:raised(Id, Error)),
    ( Weight >= 0, Weight =< 1 -> true ; give_up ),
    arg(3, Chain, Rest),
    Left is Rest - Weight - floor(Rest - Weight),
    nb_setarg(3, Chain, Left),
    Rest < Weight.

% Gives the switch a clause of drawn/3: a binary search for the outcome of a number.
compile_switch(Id, Switch) :-
    outcomes(Id, Switch, Values),
    (   probabilities(Switch, Shares), same_length(Shares, Values)
    ->  true
    ;   reply(unseen(Switch)),
        length(Values, Count),
        findall(Share, ( member(_, Values), Share is 1 / Count ), Shares)
    ),
    foldl(starting, Values, Shares, Starts, 0, Total),
    ( min_list([0|Shares], Least), Least >= 0, Total < 1.000001 -> true ; give_up ),
    append(Starts, [Total-nothing], All),
    decision(All, Number, Found, Code),
    setup_call_cleanup(set_prolog_flag(optimise, true),
                       assertz((drawn(Switch, Number, Found) :- Code)),
                       set_prolog_flag(optimise, false)).

starting(Value, Share, Start-outcome(Value), Start, Next) :- Next is Start + Share.

decision([_-Outcome], _, Found, Found = Outcome) :- !.
decision(Starts, Number, Found, (Number < Middle -> Lower ; Upper)) :-
    length(Starts, Count),
    Half is Count // 2,
    length(Below, Half),
    append(Below, [Middle-Outcome|Above], Starts),
    decision(Below, Number, Found, Lower),
    decision([Middle-Outcome|Above], Number, Found, Upper).
