:- module(search, [start_search/1, search_goal/2, record_step/6, outcomes/3, not_a_subgoal/2]).
:- use_module(reply).
:- use_module(calls).
:- use_module(compiler).
:- use_module(interning).
:- use_module(watchdog).

/** <module> Tabled search that writes the explanation graph as it goes.

A node is one answer of one call. Each ground clause instance is written to the stream `numbers`
as its node, its rule (the clause and the sites that it passed), and its operands. An instance is
always written after the first instance of each of its subgoals.
*/

:- set_prolog_flag(optimise, true).
:- dynamic step/5, labelled/0.

%!  start_search(+Labels) is det.
start_search(Labels) :-
    start_interning,
    forall(member(Name, [nodes, rules, names, seen]), ( trie_new(T), nb_setval(Name, T) )),
    ( Labels == true -> assertz(labelled) ; true ).

%!  search_goal(?Goal, -Node) is nondet.
search_goal(Goal, Node) :- subgoal(none, Goal, [], _, Node).

subgoal(Clause, Goal, Known0, Known, Node) :-
    (   callable(Goal),
        Goal =.. [Name|Arguments],
        functor(Goal, _, Arity),
        tensor_valued(Name/Arity)
    ->  pack_all(Arguments, Known0, Packed),
        term_variables(Packed, Variables),
        (   Variables == []
        ->  Known = Known0,
            answer(Name, Packed, [], Node)
        ;   copy_term_nat(Packed, Call),
            answer(Name, Call, Answer, Node),
            unpack_all(Answer, Values, Known0, Known),
            Variables = Values
        )
    ;   not_a_subgoal(Clause, Goal)
    ).

%!  not_a_subgoal(+Clause, +Goal)
not_a_subgoal(Clause, Goal) :-
    fault(clause(Clause), "subgoal/2 needs a call of a predicate with a tensor value, but got ~W.",
          [Goal, [quoted(true), max_depth(8)]]).

% Node is never bound on entry, so no call is ground and none is completed at its first answer.
:- table answer/4.

answer(Name, Call, Answer, Node) :-
    flag(calls, Table, Table + 1),
    copy_term(Call, Packed),
    term_variables(Packed, Variables),
    unpack_all(Packed, Arguments, [], Known0),
    step(Name, Arguments, Known0, Known, Step),
    pack_all(Variables, Known, Answer),
    record_step(Table, Name-Arguments, Answer, Known, Step, Node).

%!  record_step(+Table, +Goal, +Answer, +Known, +Step, -Node) is semidet.
%   Writes a clause instance, unless it is a repeat. Succeeds if it is the first of its node.
record_step(Table, Goal, Answer, Known, step(Clause, Sites, Operands, Witness), Node) :-
    rule_number(Clause, Sites, Rule),
    first_time(Witness, Table, Rule, Operands, Known),
    operand_numbers(Operands, Clause, Numbers),
    node_number(Table-Answer, Goal, Node, New),
    write_numbers([Node, Rule|Numbers]),
    ( labelled -> spell_instance(Sites, Witness) ; true ),
    New == true.

spell_instance(Sites, Witness) :-
    maplist(site_text(Witness), Sites, Texts),
    reply(body(Texts)).

site_text(Witness, Site-_, Text) :-
    site_goal(Site, Witness, Goal),
    source_text(Goal, [], Text).

first_time(none, _, _, _, _) :- !.
first_time(Variables, Table, Rule, Operands, Known) :-
    pack_all(Variables, Known, Packed),
    include(integer, Operands, Children),
    copy_term_nat(instance(Table, Rule, Packed, Children), Key),
    nb_getval(seen, Seen),
    trie_insert(Seen, Key).

write_numbers([]) :- nl(numbers).
write_numbers([Number|Numbers]) :-
    write(numbers, Number),
    put_char(numbers, ' '),
    write_numbers(Numbers).

% Numbers keys in the order in which they are first met.
numbered(Counter, Key, Number, New) :-
    nb_getval(Counter, Trie),
    (   trie_lookup(Trie, Key, Number)
    ->  New = false
    ;   flag(Counter, Number, Number + 1),
        trie_insert(Trie, Key, Number),
        New = true
    ).

node_number(Key, Goal, Node, New) :-
    numbered(nodes, Key, Node, New),
    ( New == true -> admit_node(Node), label_node(Goal) ; true ).

label_node(Name-Arguments) :-
    (   labelled
    ->  Goal =.. [Name|Arguments],
        source_text(Goal, [], Text),
        reply(label(Text))
    ;   true
    ).

rule_number(Clause, Sites, Rule) :-
    numbered(rules, Clause-Sites, Rule, New),
    (   New == true
    ->  require_ground(Clause, Sites, "an index list or operator, or the K of top/3,"),
        reply(rule(Clause, Sites))
    ;   true
    ).

require_ground(Clause, Term, What) :-
    (   ground(Term)
    ->  true
    ;   fault(clause(Clause), "~s is not ground when the clause ends. Bind its variables in the \c
                               head or the body; an index name starts in lower case.", [What])
    ).

operand_numbers([], _, []).
operand_numbers([Operand|Operands], Clause, [Number|Numbers]) :-
    (   integer(Operand)
    ->  Number = Operand
    ;   numbered(names, Operand, Number, New),
        ( New == true -> describe(Operand, Clause) ; true )
    ),
    operand_numbers(Operands, Clause, Numbers).

% Replies name(Term), or name(Term, Shape, Constraint) where a shape is declared.
describe(tensor(Name, Indices), Clause) :-
    (   ground(Name)
    ->  true
    ;   source_text(tensor(Name, Indices), [], Text),
        format(string(What), "the tensor atom ~s", [Text]),
        (   tensor_valued('$sum'/2)
        ->  fault(clause(Clause), "~s is not ground when the clause ends. To sum over an empty \c
                                   place or a variable here, Prolog must know its values: bind it \c
                                   with member/2. After adapt, layer.answers can sum over one that \c
                                   is only a key.", [What])
        ;   fault(clause(Clause), "~s is not ground when the clause ends. Bind its variables in \c
                                   the head or the body. To sum over a _ of a query, call \c
                                   layer.answers.", [What])
        )
    ),
    check_index_list(Name, Indices, Clause),
    (   declared_shape(Name, Shape, Constraint)
    ->  reply(name(Name, Shape, Constraint))
    ;   reply(name(Name))
    ).
describe(switch(Switch, Values), _) :- reply(switch(Switch, Values)).
describe(fact(Fact), _) :- reply(name(Fact)).
describe(outcome(N), _) :- reply(name(N)).
describe(scalar(Expression), Clause) :-  % Beyond a float, the log semiring needs the exponent.
    ground(Expression),
    Expression = exp(Power),
    catch(Number is float(Power), Error, raised(Clause, Error)),
    abs(Number) > 700,
    !,
    reply(name(exp(Number))).
describe(scalar(Expression), Clause) :-
    require_ground(Clause, Expression, "the argument of scalar/1"),
    catch(Number is float(Expression), Error, raised(Clause, Error)),
    reply(name(Number)).

declared_shape(Name, Shape, Constraint) :-
    ( Spelling = Name ; other_spelling(Name, Spelling) ),
    (   program:tensor_atom(Spelling, Shape, Constraint)
    ;   program:tensor_atom(Spelling, Shape),
        Constraint = none
    ),
    !.

other_spelling(in(X), get(in, X)).
other_spelling(get(in, X), in(X)).

check_index_list(Name, Indices, Clause) :-
    findall(Lists, program:index_list(Name, Lists), Declared),
    (   (   Declared == []
        ;   member(Lists, Declared), is_list(Lists), memberchk(Indices, Lists)
        )
    ->  true
    ;   Declared = [First|_],
        functor(Name, Tensor, _),
        fault(clause(Clause), "~q is used with the indices ~q, but its index_list allows only ~q. \c
                               Add them there, or remove the index_list.", [Tensor, Indices, First])
    ).

outcome(Clause, Switch, Value, Values, N) :-
    outcomes(Clause, Switch, Values),
    nth0(N, Values, Value).

%!  outcomes(+Clause, +Switch, -Values) is det.
outcomes(Clause, Switch, Values) :-
    (   \+ ground(Switch)
    ->  fault(clause(Clause), "the switch of msw/2 is not ground. Bind it before the call.", [])
    ;   program:get_values(Switch, Values),
        is_list(Values),
        ground(Values)
    ->  true
    ;   fault(clause(Clause), "the switch ~q has no outcomes. Declare them with values/2.",
              [Switch])
    ).

raised(_, error(resource_error(What), Context)) :- !, throw(error(resource_error(What), Context)).
raised(Clause, Error) :- fault_from(clause(Clause), Error).
