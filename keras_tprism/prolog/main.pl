:- module(main, [serve/0]).
:- use_module(reply).
:- use_module(loader).
:- use_module(calls).
:- use_module(slips).
:- use_module(install).
:- use_module(facts).
:- use_module(bodies).
:- use_module(goal).
:- use_module(sketch).
:- use_module(compiler).
:- use_module(search).
:- use_module(answers).
:- autoload(sampler, [require_forward/1, sample/4]).
:- use_module(joinable).
:- use_module(joins).
:- use_module(watchdog).

/** <module> One request from Python, start to end, through files in the working directory.

`request` holds request(Main, Goal, Sources, Relations, Options), then the facts, then `rows`, then
a list of structural values for each goal. `reply` gets terms, and `numbers` the clause instances.
A request without facts is answered with wanted(facts) if the search turns out to need them.

The task is rows(Count), to search for so many goals; `answers`, to search for each answer of the
goal; or sample/4, to run it forward. The rows of that are the switches' probabilities.
*/

serve :-
    open(request, read, In, [encoding(utf8)]),
    open(reply, write, _, [encoding(utf8), alias(reply)]),
    open(numbers, write, _, [alias(numbers)]),
    open(pulse, write, _, [alias(pulse)]),
    read(In, request(Main, GoalText, Sources, Relations, Options)),
    Options = options(Trusted, Labels, Joins, Facts, Task, Seconds, Bytes, Nodes),
    set_prolog_flag(stack_limit, Bytes),
    set_prolog_flag(table_space, Bytes),
    start_watchdog(Seconds, Nodes),
    forall(member(Name-Source, Sources), assertz(source(Name, Source))),
    catch(( prepare(Main, GoalText, Relations, Trusted, Task, Goal, Names),
            perform(Task, Goal, Names, Labels, Joins, In-Facts)
          ),
          Error, escaped(Error, Bytes)),
    close(numbers),
    reply(done),
    close(reply).

escaped(error(resource_error(_), _), Bytes) :- !, exhausted(search_memory, Bytes).
escaped(Error, _) :- fault_from(none, Error).

prepare(Main, GoalText, Relations, Trusted, Task, Goal, Names) :-
    load_source(Main),
    maplist(declare_relation, Relations),
    declare_predicates,
    analyse_calls,
    check_program(Trusted),
    report_slips,
    (   GoalText == none
    ->  parse_clauses, default_goal(Asked, Written)
    ;   read_goal(GoalText, Asked, Written)
    ),
    ( Task == answers -> name_anonymous(Asked, Written, Names) ; Names = Written ),
    ( Task = sample(_, _, _, _) -> require_forward(Asked) ; true ),
    entry_goal(Asked, Names, Goal),
    install_program(Trusted),
    parse_clauses,
    forall(index_range(Index, Size, Widest), reply(range(Index, Size, Widest))),
    forall(sketch_indices(Goal, Indices), reply(sketch(Indices))),
    \+ \+ ( maplist([Name='$VAR'(Name)]>>true, Names), reply(goal(Asked)) ).

% Each `_` gets a role too, since Prolog cannot sum over one that is a lookup.
name_anonymous(Goal, Written, Names) :-
    term_variables(Written, Named),
    term_variables(Named-Goal, All),
    append(Named, Anonymous, All),
    maplist([Variable, '_'=Variable]>>true, Anonymous, More),
    append(Written, More, Names).

perform(Task, Goal, Names, _, _, In-Facts) :-
    Task = sample(_, _, _, _),
    !,
    read_facts(In, Facts),
    findall(Switch, read_row(In, Switch), Switches),
    shown(Names, Shown),
    sample(Goal, Shown, Switches, Task).
perform(Task, Goal, Names, Labels, Joins, In-Facts) :-
    note_entry(Goal, Names),
    maplist(variable_role(Goal), Names, Roles),
    foldl(place_variable(Joins), Names, Roles, Variables, 0, _),
    convlist(structural, Variables, Structural),
    (   Structural \== [], Task == rows(0)
    ->  outline_rules(Goal),
        Nodes = []
    ;   ( Joins == true -> compile_joinable ; compile_clauses(Labels) ),
        read_facts(In, Facts),
        start_search(Labels),
        (   Joins == true
        ->  shape(Goal, Variables, Nodes)
        ;   Task == answers
        ->  shown(Names, Shown),
            search_answers(Goal, Shown, Nodes)
        ;   search_rows(In, Goal, Structural, Nodes)
        )
    ),
    reply(roots(Nodes)).

% The variables whose values an answer lists. Those with a placeholder are left to Python.
shown(Names, Shown) :-
    include([Name=Variable]>>( var(Variable), \+ sub_atom(Name, 0, _, _, '_') ), Names, Shown),
    forall(member(Name=_, Shown), reply(shown(Name))).

% Any goal but a call of a tensor predicate, with every variable named, gets a clause of its own.
entry_goal(Asked, Names, Goal) :-
    term_variables(Names, Variables),
    (   indicator(Asked, Predicate),
        tensor_valued(Predicate),
        term_variables(Asked, All),
        same_length(All, Variables)
    ->  Goal = Asked
    ;   Goal =.. ['$goal'|Variables],
        source_text(Asked, Names, Text),
        add_clause(Goal, Asked, Names, at('the goal', 0, Text), Id),
        check_calls([Id-Asked]),
        indicator(Goal, Entry),
        assertz(tensor_valued(Entry))
    ).

% A variable that is not structural is searched once, as a placeholder.
place_variable(Joins, Name=Variable, Found, Role-N-Variable, N, Next) :-
    ( Joins-Found == true-structural -> Role = lookup ; Role = Found ),
    reply(variable(Name, Role)),
    Next is N + 1,
    ( Role == structural -> true ; Variable = '$slot'(N) ).

structural(structural-_-Variable, Variable).

shape(Goal, Variables, [Node]) :-
    findall(N, ( member(Role-N-_, Variables), Role \== lookup ), PassedOn),
    search_shape(Goal, PassedOn, Node).

search_rows(_, Goal, [], [Node]) :- !, search_row(Goal, Node).
search_rows(In, Goal, Structural, Nodes) :-
    findall(Node, ( read_row(In, Structural), search_row(Goal, Node) ), Nodes).

read_row(In, Values) :-
    between(0, inf, Row),
    read(In, Term),
    ( Term == end_of_file -> !, fail ; next_goal(Row), Values = Term ).
