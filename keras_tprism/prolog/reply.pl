:- module(reply, [reply/1, fault/3, fault_from/2, source_text/3, written_clause/5]).

/** <module> What goes back to Python: one term a line, and faults.
*/

%!  written_clause(?Id, ?Head, ?Body, ?VariableNames, ?Place) is nondet.
%   A clause as the user wrote it. Place is at(File, Line, Text), or `none`.
:- dynamic written_clause/5.

%!  reply(+Term) is det.
%   The watchdog must not interrupt it, or its fault would land in the middle of the line.
reply(Term) :-
    sig_atomic(write_term(reply, Term, [quoted(true), ignore_ops(true), fullstop(true), nl(true)])).

%!  fault(+Place, +Format, +Arguments)
%   Ends the run with an error. Place may also be clause(Id).
fault(clause(Id), Format, Arguments) :-
    !,
    written_clause(Id, _, _, _, Place),
    fault(Place, Format, Arguments).
fault(Place, Format, Arguments) :-
    format(string(Message), Format, Arguments),
    reply(error(Message, Place)),
    close(reply),
    halt(0).

%!  fault_from(+Place, +Exception)
%   Ends the run with the message that SWI-Prolog has for Exception.
fault_from(Place, error(existence_error(procedure, Qualified), _)) :-
    !,
    strip_module(Qualified, _, Predicate),
    fault(Place, "unknown predicate ~q. Define it, or pass its rows in facts=.", [Predicate]).
fault_from(Place, error(type_error(evaluable, Symbol/0), _)) :-
    !,
    fault(Place, "a number is needed here, but the symbol ~q was found.", [Symbol]).
fault_from(Place, error(Formal, Context)) :-
    catch('$messages':translate_message(error(Formal, Context), Lines, []), _, fail),
    !,
    with_output_to(string(Text), print_message_lines(current_output, '', Lines)),
    normalize_space(string(Message), Text),
    fault(Place, "~s", [Message]).
fault_from(Place, Ball) :-
    fault(Place, "the program threw ~W", [Ball, [quoted(true), max_depth(8)]]).

%!  source_text(+Term, +VariableNames, -Text) is det.
%   Term in the user's spelling.
source_text(Term, Names, Text) :-
    copy_term(Term-Names, Copy-Bindings),
    maplist(name_variable, Bindings),
    term_variables(Copy, Anonymous),
    maplist(=('$VAR'('_')), Anonymous),
    format(string(Text), "~W",
           [Copy, [quoted(true), numbervars(true), portray(false), max_depth(16)]]).

name_variable(Name=Variable) :-
    ignore(Variable = '$VAR'(Name)).
