:- module(install,
          [ declare_predicates/0, declare_relation/1, check_program/1, check_calls/1,
            install_program/1, index_range/3
          ]).
:- use_module(reply).
:- use_module(loader).
:- use_module(calls).
:- use_module(negation).
:- use_module(problog).
:- use_module(library(sandbox)).

/** <module> Checks a program, and makes its plain Prolog callable in the module `program`.
*/

:- dynamic index_range/3.

:- set_module(program:base(system)).
program:set_index_range(Index, Size) :- install:set_range(Index, Size).
program:set_prism_flag(_, _).
program:get_values(Switch, Values) :- program:values(Switch, Found), !, Values = Found.
:- dynamic program:values/2, program:tensor_atom/2, program:tensor_atom/3, program:index_list/1,
           program:index_list/2, program:index_atoms/1, program:get_values/2.

set_range(Index, Range) :-
    must_be(ground, Index),
    ( nonvar(Range), Range = Size-Widest -> true ; Size = Range, Widest = Range ),
    must_be(positive_integer, Size),
    must_be(between(Size, inf), Widest),
    retractall(index_range(Index, _, _)),
    assertz(index_range(Index, Size, Widest)).

hidden_value(Predicate) :-
    fault(none, "~q has a tensor value, but plain Prolog called it through a variable. Call it \c
                 directly, or with subgoal/2.", [Predicate]).

% The sandbox accepts these only once the predicates exist.
:- multifile sandbox:safe_primitive/1.
sandbox:safe_primitive(install:set_range(_, _)).
sandbox:safe_primitive(install:hidden_value(_)).
% Printing is harmless, for the output goes nowhere.
sandbox:safe_primitive(system:write(_)).
sandbox:safe_primitive(system:writeq(_)).
sandbox:safe_primitive(system:nl).

%!  declare_relation(+Indicator) is det.
%   The rows of Indicator come from a table.
declare_relation(Predicate) :-
    assertz(relation(Predicate)),
    declare(Predicate, none).

%!  declare_predicates is det.
%   Makes the program's own names shadow the library's.
declare_predicates :-
    refuse_problog,
    forall(( defined(Predicate), once(predicate_clause(Predicate, Id, _, _)) ),
           declare(Predicate, clause(Id))),
    forall(( directive(dynamic(Spec), Place), specified(Spec, Predicate) ),
           declare(Predicate, Place)).

declare(Name/Arity, Place) :-
    functor(Head, Name, Arity),
    (   current_predicate(system:Name/Arity),
        predicate_property(system:Head, iso)
    ->  fault(Place, "~q belongs to Prolog and cannot be defined. Rename it.", [Name/Arity])
    ;   current_predicate(system:Name/Arity),
        \+ predicate_property(program:Head, implementation_module(program))
    ->  redefine_system_predicate(program:Head)
    ;   true
    ),
    dynamic(program:Name/Arity).

specified(Spec, _) :- var(Spec), !, fail.
specified((A, B), Predicate) :- !, ( specified(A, Predicate) ; specified(B, Predicate) ).
specified([A|B], Predicate) :- !, specified((A, B), Predicate).
specified(Name//Arity, Name/Full) :- !, Full is Arity + 2.
specified(Name/Arity, Name/Arity) :- atom(Name).

%!  check_program(+Trusted) is det.
check_program(Trusted) :-
    forall(( directive(Directive, Place), imports(Directive) ), run(Directive, Place, Trusted)),
    findall(Id-Body, ( written_clause(Id, _, Body, _, _), Body \== true ), Bodies),
    check_calls(Bodies).

%!  install_program(+Trusted) is det.
install_program(Trusted) :-
    forall(defined(Predicate), install(Predicate)),
    (   Trusted == true
    ->  true
    ;   forall(( exposed_clause(Id, Body), body_goal(Body, Goal, Within), exposed(Goal, Within) ),
               check_safe(Goal, clause(Id)))
    ),
    forall(( directive(Directive, Place), \+ imports(Directive), Directive \= dynamic(_),
             Directive \= table(_)
           ),
           run(Directive, Place, Trusted)),
    forall(( defined(Predicate), needs_table(Predicate) ), table(program:Predicate)),
    forall(( directive(table(Spec), Place), moded(Spec, Moded) ),
           table_moded(Moded, Place, Trusted)),
    refuse_undefined.

imports(Directive) :-
    memberchk(Directive, [use_module(_), use_module(_, _), ensure_loaded(_)]).

run(Directive, Place, Trusted) :-
    (   Trusted == true
    ->  true
    ;   imports(Directive)
    ->  (   arg(1, Directive, library(Name)), ground(Name), format(atom(Path), "~w", [Name]),
            \+ sub_atom(Path, _, _, _, '..'), \+ sub_atom(Path, 0, _, _, /)
        ->  true
        ;   fault(Place, "only SWI-Prolog's own libraries can be imported.", [])
        )
    ;   check_safe(Directive, Place)
    ),
    (   catch(program:Directive, Error, fault_from(Place, Error))
    ->  true
    ;   fault(Place, "this directive failed.", [])
    ).

%!  check_calls(+Bodies) is det.
%   Bodies are pairs Clause-Body. Each of their goals exists, and none with a tensor value stands
%   where the value would be lost. All that do not exist are reported together.
check_calls(Bodies) :-
    findall(Unknown, distinct(Predicate, unknown_call(Bodies, Predicate, Unknown)), Unknowns),
    (   Unknowns = [unknown(_, _, _, Message, Place)|_]
    ->  reply(undefined(Unknowns)),
        fault(Place, "~s", [Message])
    ;   forall(( member(Id-Body, Bodies), body_goal(Body, Goal, Within) ),
               check_call(Id, Goal, Within))
    ).

unknown_call(Bodies, Name/Arity, unknown(Name, Arity, Near, Message, Place)) :-
    member(Id-Body, Bodies),
    body_goal(Body, Goal, _),
    \+ known_goal(Goal),
    indicator(Goal, Name/Arity),
    written_clause(Id, _, _, _, Place),
    (   memberchk(Name, [+, -, *, /])
    ->  Near = "",
        Cure = "A comma multiplies, a second clause adds, and scalar/1 is a constant factor."
    ;   relation(Name/Columns)
    ->  format(string(Near), "~q", [Name/Columns]),
        format(string(Cure), "Its facts are ~s: a call needs one argument for each column. \c
                              Write _ for a column that does not matter.", [Near])
    ;   similar(Name, Other)
    ->  format(string(Near), "~q", [Other]),
        format(string(Cure), "Did you mean ~s?", [Near])
    ;   Near = "",
        Cure = "Define it, or pass its rows in facts=."
    ),
    format(string(Message), "unknown predicate ~q. ~s", [Name/Arity, Cure]).

check_call(Id, Goal, Within) :-
    Within \== body,
    ( builtin_atom(Goal, _) ; indicator(Goal, Callee), tensor_valued(Callee) ),
    !,
    indicator(Goal, Predicate),
    (   Within == condition
    ->  Where = "in a condition"
    ;   memberchk(Within, [(\+)/1, (not)/1])
    ->  Where = "under negation"
    ;   format(string(Where), "under ~q", [Within])
    ),
    fault(clause(Id), "~q has a tensor value, so it cannot stand ~s. Use a plain Prolog goal \c
                       there, and call ~q in the body itself.", [Predicate, Where, Predicate]).
check_call(_, _, _).

similar(Name, Other/Arity) :-
    (   defined(Other/Arity)
    ;   relation(Other/Arity)
    ;   member(Other/Arity, [tensor/2, operator/1, subgoal/2, msw/2, free/1, scalar/1,
                             aggregate/1, attention/1, top/3])
    ),
    ( Other == Name -> true ; atom_length(Name, Length), Length > 2, dwim_match(Name, Other) ).

install(Name/Arity) :-
    tensor_valued(Name/Arity),
    !,
    (   relation(Name/Arity)
    ->  fault(none, "facts= gives rows of ~q, which has a tensor value. Rename one.", [Name/Arity])
    ;   functor(Head, Name, Arity),
        assertz(program:(Head :- install:hidden_value(Name/Arity)))
    ).
install(Predicate) :-
    forall(predicate_clause(Predicate, Id, Head, Body),
           (   guarded_body(Id, Predicate, Body, Guarded),
               catch(assertz(program:(Head :- Guarded)), Error, fault_from(clause(Id), Error))
           )).

% The clauses through which the search enters plain Prolog. The sandbox follows it from there.
exposed_clause(Id, Body) :-
    (   tensor_valued(Predicate)
    ;   member(Predicate, [values/2, get_values/2, tensor_atom/2, tensor_atom/3, index_list/2]),
        defined(Predicate)
    ),
    predicate_clause(Predicate, Id, _, Written),
    (   Body = Written
    ;   sub_term(Variable, Written), var(Variable), called_variable(Written, Variable),
        Body = call(Variable)
    ).

called_variable(Body, Variable) :-
    (   var(Body)
    ->  Body == Variable
    ;   ( Body = (A, B) ; Body = (A ; B) ; Body = (A -> B) ; Body = (A *-> B) )
    ->  ( called_variable(A, Variable) ; called_variable(B, Variable) )
    ;   inlined(Body, Direct),
        called_variable(Direct, Variable)
    ).

exposed(Goal, Within) :-
    memberchk(Within, [body, condition]),
    \+ has_tensor(Goal).

check_safe(Goal, Place) :-
    catch(safe_goal(program:Goal), Error, unsafe(Error, Place)).

unsafe(error(permission_error(call, sandboxed, Qualified), _), Place) :-
    !,
    strip_module(Qualified, _, Goal),
    indicator(Goal, Predicate),
    fault(Place, "this leads to ~q, which the sandbox does not allow. If you trust the program, \c
                  pass trusted=True.", [Predicate]).
unsafe(error(instantiation_error, _), Place) :-
    !,
    fault(Place, "this calls a goal that is only known at run time, which the sandbox cannot \c
                  check. Use subgoal/2 for a tensor goal, or pass trusted=True.", []).
unsafe(error(existence_error(procedure, Qualified), _), Place) :-
    strip_module(Qualified, _, Goal),
    Goal \= _/_,
    !,
    indicator(Goal, Predicate),
    fault_from(Place, error(existence_error(procedure, Predicate), _)).
unsafe(Error, Place) :-
    fault_from(Place, Error).

% Tabling changes the order of answers, so plain Prolog is tabled only on request, or where it
% could loop without: left recursion, and recursion that walks a relation and builds no terms.
needs_table(Predicate) :-
    \+ tensor_valued(Predicate),
    (   directive(table(Spec), _),
        specified(Spec, Predicate)
    ;   recursive(Predicate),
        \+ ( predicate_clause(Predicate, _, _, Body), body_goal(Body, !, _) ),
        ( left_recursive(Predicate, Predicate, []) ; walks_a_relation(Predicate) )
    ),
    !.

left_recursive(Predicate, From, Seen) :-
    predicate_clause(From, _, Head, Body),
    once(body_goal(Body, First, _)),
    indicator(First, Callee),
    \+ ( compound(Head), arg(_, Head, Argument), compound(Argument) ),
    (   Callee == Predicate
    ;   recursive(Callee),
        \+ memberchk(Callee, Seen),
        left_recursive(Predicate, Callee, [Callee|Seen])
    ).

walks_a_relation(Predicate) :-
    forall(( predicate_clause(Predicate, _, Head, Body),
             ( Goal = Head ; body_goal(Body, Goal, _) )
           ),
           \+ ( compound(Goal), arg(_, Goal, Argument), compound(Argument) )).

moded(Spec, Moded) :-
    compound(Spec),
    (   Spec = (A, B)
    ->  ( moded(A, Moded) ; moded(B, Moded) )
    ;   \+ specified(Spec, _),
        Moded = Spec
    ).

table_moded(Spec, Place, Trusted) :-
    (   ( Trusted == true ; Spec \= _:_, \+ ( arg(_, Spec, Mode), compound(Mode) ) )
    ->  catch(table(program:Spec), Error, fault_from(Place, Error))
    ;   fault(Place, "this kind of table needs trusted=True.", [])
    ).
