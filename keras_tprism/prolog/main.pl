:- module(main, [serve/0]).
:- use_module(reply).
:- use_module(loader).
:- use_module(calls).
:- use_module(install).
:- use_module(bodies).
:- use_module(goal).
:- use_module(sketch).
:- use_module(compiler).
:- use_module(search).
:- use_module(watchdog).

/** <module> One request from Python, start to end, through files in the working directory.

`request` holds request(Main, Goal, Sources, Relations, Options), then the facts, then `rows`, then
a list of structural values for each goal. `reply` gets terms, and `numbers` the clause instances.
*/

serve :-
    open(request, read, In, [encoding(utf8)]),
    open(reply, write, _, [encoding(utf8), alias(reply)]),
    open(numbers, write, _, [alias(numbers)]),
    open(pulse, write, _, [alias(pulse)]),
    read(In, request(Main, GoalText, Sources, Relations, Options)),
    Options = options(Trusted, Labels, Joins, Rows, Seconds, Bytes, Nodes),
    set_prolog_flag(stack_limit, Bytes),
    set_prolog_flag(table_space, Bytes),
    start_watchdog(Seconds, Nodes),
    forall(member(Name-Source, Sources), assertz(source(Name, Source))),
    catch(( prepare(Main, GoalText, Relations, Trusted, Joins, Goal, Structural),
            (   Structural \== [], Rows == 0
            ->  outline_rules(Goal),
                reply(roots([]))
            ;   compile_clauses(Labels),
                ( needs_facts -> read_facts(In) ; skip_facts(In, Structural) ),
                start_search(Labels),
                search_rows(In, Goal, Structural)
            )
          ),
          Error, escaped(Error, Bytes)),
    close(numbers),
    reply(done),
    close(reply).

escaped(error(resource_error(_), _), Bytes) :- !, exhausted(search_memory, Bytes).
escaped(Error, _) :- fault_from(none, Error).

prepare(Main, GoalText, Relations, Trusted, Joins, Goal, Structural) :-
    load_source(Main),
    maplist(declare_relation, Relations),
    declare_predicates,
    analyse_calls,
    check_program(Trusted),
    (   GoalText == none
    ->  parse_clauses(false), default_goal(Asked, Names)
    ;   read_goal(GoalText, Asked, Names)
    ),
    entry_goal(Asked, Names, Goal),
    install_program(Trusted),
    parse_clauses(Joins),
    forall(index_range(Index, Size), reply(range(Index, Size))),
    forall(sketch_indices(Goal, Indices), reply(sketch(Indices))),
    maplist(variable_role(Goal), Names, Roles),
    \+ \+ ( maplist([Name='$VAR'(Name)]>>true, Names), reply(goal(Asked)) ),
    foldl(place_variable, Names, Roles, 0-Structural, _-[]).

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
        check_calls(Id, Asked),
        indicator(Goal, Entry),
        assertz(tensor_valued(Entry))
    ).

% A variable that is not structural is searched once, as a placeholder.
place_variable(Name=Variable, Role, N-Structural0, Next-Structural) :-
    reply(variable(Name, Role)),
    Next is N + 1,
    (   Role == structural
    ->  Structural0 = [Variable|Structural]
    ;   Variable = '$slot'(N),
        Structural0 = Structural
    ).

% Facts that are only joined stay out of Prolog.
needs_facts :-
    relation(Relation),
    (   calls(Caller, Relation), \+ tensor_valued(Caller)
    ;   tensor_clause(_, _, Parsed, _), body_part(Parsed, plain(Body)),
        ( var(Body) ; body_goal(Body, Goal, _), \+ predicate_property(system:Goal, iso) )
    ),
    !.

skip_facts(_, []) :- !.
skip_facts(In, _) :- read_facts(In).

read_facts(In) :-
    repeat,
    read(In, Fact),
    ( Fact == rows -> ! ; assertz(program:Fact), next_goal(-1), fail ).

search_rows(_, Goal, []) :-
    !,
    search_row(Goal, Node),
    reply(roots([Node])).
search_rows(In, Goal, Structural) :-
    findall(Node, ( read_row(In, Structural), search_row(Goal, Node) ), Nodes),
    reply(roots(Nodes)).

read_row(In, Values) :-
    between(0, inf, Row),
    read(In, Term),
    ( Term == end_of_file -> !, fail ; next_goal(Row), Values = Term ).
