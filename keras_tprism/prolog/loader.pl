:- module(loader,
          [source/2, directive/2, style/1, defined/1, load_source/1, add_clause/5, read_goal/3]).
:- use_module(reply).

/** <module> Reads source text into written_clause/5.

consult/1 prints errors and goes on, which would leave half a program. This loader stops at the
first one. It opens no file: Python supplies every source, and is asked for those that are missing.
*/

:- dynamic source/2, directive/2, style/1, loaded/1, defined/1.

:- op(900, fy, program:not).

% B-Prolog's syntax, tried only on a clause that does not parse without it.
:- set_module(b_prolog:base(program)).
:- forall(member(op(Priority, Type, Names),
                 [ op(700, xfx, [in, notin, @=, @:=, ::, #=, #\=, #<, #>, #=<, #>=, times]),
                   op(560, yfx, [..]), op(400, yfx, [@]), op(1200, xfx, [?=>]), op(100, yf, [[]])
                 ]),
          forall(member(Name, Names), op(Priority, Type, b_prolog:Name))).

%!  load_source(+File) is det.
load_source(File) :-
    loaded(File),
    !.
load_source(File) :-
    assertz(loaded(File)),
    source(File, Raw),
    escape_bidi(Raw, Text),
    open_string(Text, In),
    repeat,
    next_term(In, File, Text, Term, Names, Place),
    (   Term == end_of_file
    ->  !
    ;   catch(take(Term, Names, Place), error(E, C), fault_from(Place, error(E, C))),
        fail
    ).

% From version 10.1.7 the reader refuses bidirectional controls, even in quotes and comments.
escape_bidi(Raw, Text) :-
    findall(Code, ( between(0x202A, 0x202E, Code) ; between(0x2066, 0x2069, Code) ), Codes),
    foldl(escape_code, Codes, Raw, Text).

escape_code(Code, Raw, Text) :-
    char_code(Character, Code),
    atomic_list_concat(Parts, Character, Raw),
    (   Parts = [_]
    ->  Text = Raw
    ;   format(atom(Escape), "\\x~16r\\", [Code]),
        atomic_list_concat(Parts, Escape, Joined),
        atom_string(Joined, Text)
    ).

next_term(In, File, Text, Term, Names, at(File, Line, Written)) :-
    stream_property(In, position(Before)),
    Options = [variable_names(Names), term_position(Start)],
    catch(read_term(In, Term, [module(program)|Options]), error(syntax_error(What), Where), true),
    (   var(What)
    ->  true
    ;   set_stream_position(In, Before),
        catch(read_term(In, Term, [module(b_prolog)|Options]), error(syntax_error(_), _), fail)
    ->  true
    ;   syntax_fault(File, Text, What, Where)
    ),
    stream_position_data(line_count, Start, Line),
    stream_position_data(char_count, Start, Count),
    From is max(0, Count),  % The end of an empty file starts at -1.
    character_count(In, To),
    Length is max(0, min(To - From, 600)),
    ( sub_string(Text, From, Length, _, Written) -> true ; Written = "" ).

syntax_fault(File, Text, What, Where) :-
    split_string(Text, "\n", "", Lines),
    ( Where = stream(_, Seen, _, _) -> Line is max(1, Seen) ; length(Lines, Line) ),
    ( nth1(Line, Lines, Written) -> true ; Written = "" ),
    format(atom(Name), "~w", [What]),
    atomic_list_concat(Words, '_', Name),
    atomic_list_concat(Words, ' ', Cause),
    (   split_string(Written, "%'\"", "", [Code|_]), sub_string(Code, _, _, _, "::")
    ->  Cure = "ProbLog's `::` is not part of this language: use scalar/1 for a fixed weight, \c
                and msw/2 for a learned choice."
    ;   Cure = "Check the brackets, quotes, commas and full stops here and just above."
    ),
    fault(at(File, Line, Written), "syntax error: ~w. ~s", [Cause, Cure]).

take(Term, _, Place) :-
    \+ callable(Term),
    !,
    fault(Place, "this is not a clause.", []).
take((:- Directive), _, Place) :- !, take_directive(Directive, Place).
take((?- Directive), _, Place) :- !, take_directive(Directive, Place).
take((Left --> Right), Names, Place) :-
    !,
    dcg_translate_rule((Left --> Right), Clause),
    term_variables(Left-Right, Written),
    term_variables(Written-Clause, All),
    append(Written, Lists, All),
    foldl(name_list, Lists, Added, 1, _),
    append(Names, Added, Named),
    take(Clause, Named, Place).
take((Head :- Body), Names, Place) :- !, add_clause(Head, Body, Names, Place, _).
take(Head, Names, Place) :- add_clause(Head, true, Names, Place, _).

% The equations of a grammar rule must show which of its hidden arguments are the same.
name_list(Variable, Name=Variable, N, Next) :- atom_concat('_', N, Name), Next is N + 1.

%!  add_clause(+Head, +Body, +VariableNames, +Place, -Id) is det.
add_clause(Head, _, _, Place, _) :-
    subsumes_term(_:_, Head),
    arg(2, Head, Weight),
    number(Weight),
    !,
    fault(Place, "a head cannot carry a probability. Write scalar(~w) in the body, or use msw/2 \c
                  for a learned choice.", [Weight]).
add_clause(Head, _, _, Place, _) :-
    ( \+ callable(Head) ; Head = _:_ ; Head = (_, _) ),
    !,
    fault(Place, "this clause has no valid head. Is there a full stop above in place of a comma?",
          []).
add_clause(Head, _, _, Place, _) :-
    memberchk(Head, [tensor(_, _), operator(_), subgoal(_, _), msw(_, _), set_index_range(_, _)]),
    !,
    functor(Head, Name, Arity),
    fault(Place, "~q is built in and cannot be defined. Is there a full stop above in place of a \c
                  comma, or is `:-` missing?", [Name/Arity]).
add_clause(Head, Body, Names, Place, Id) :-
    flag(clauses, Id, Id + 1),
    assertz(written_clause(Id, Head, Body, Names, Place)),
    functor(Head, Name, Arity),
    ( defined(Name/Arity) -> true ; assertz(defined(Name/Arity)) ).

take_directive(Directive, Place) :-
    var(Directive),
    !,
    fault(Place, "a directive cannot be a variable.", []).
take_directive(op(Priority, Type, Names), _) :- !, op(Priority, Type, program:Names).
take_directive(set_prolog_flag(double_quotes, Value), _) :-
    !,
    set_prolog_flag(program:double_quotes, Value).
take_directive(style_check(Style), _) :- !, assertz(style(Style)).
take_directive(Directive, _) :-
    memberchk(Directive, [discontiguous(_), module(_, _), encoding(_),
                          initialization(prism_main), initialization(prism_main(_))]),
    !.
take_directive(Directive, Place) :-
    included(Directive, Files),
    !,
    forall(member(File, Files), include_source(File, Place)).
take_directive(Directive, Place) :-
    assertz(directive(Directive, Place)).

included(Files, Files) :- is_list(Files).
included(Directive, [File]) :-
    memberchk(Directive, [include(File), consult(File), ensure_loaded(File), use_module(File)]),
    File \= library(_).

include_source(Name, Place) :-
    Place = at(Parent, _, _),
    format(atom(Relative), "~w", [Name]),
    (   source(Parent/Relative, File)
    ->  load_source(File)
    ;   reply(include(Parent, Relative)),
        fault(Place, "cannot find the included file ~q beside the program.", [Relative])
    ).

%!  read_goal(+Text, -Goal, -VariableNames) is det.
read_goal(Raw, Goal, Names) :-
    escape_bidi(Raw, Text),
    (   catch(term_string(Goal, Text, [variable_names(Names), module(program)]), _, fail),
        callable(Goal),
        Goal \== end_of_file
    ->  true
    ;   fault(none, "cannot read the goal ~q. Write one Prolog term, such as rel(S,R,O).", [Text])
    ).
