:- module(interning, [start_interning/0, pack/3, pack_all/3, unpack_all/4]).

/** <module> Short names for large ground terms.

A table copies its key, so tabling on the suffixes of a list is quadratic. Tables here hold
'$cell'(Id) in place of every ground compound term. Each distinct term is stored once, as
cell(Id, Term, Children), and shares its arguments with its children's terms.

Unpacking is an array read. Packing is as cheap whenever the term is, by address, one that the
clause has just unpacked (the list Known) or lies a few levels inside one.
*/

start_interning :-
    trie_new(Trie),
    nb_setval(cell_ids, Trie),
    functor(Pages, pages, 65536),
    nb_setval(cell_pages, Pages).

%!  pack(+Term, +Known, -Packed) is det.
pack(Term, _, Packed) :- \+ compound(Term), !, Packed = Term.
pack(Term, Known, Packed) :- known(Known, Term, Id), !, Packed = '$cell'(Id).
pack(Term, Known, Packed) :-
    compound_name_arguments(Term, Name, Arguments),
    pack_arguments(Arguments, Known, Parts, Open),
    compound_name_arguments(Outline, Name, Parts),
    (   Open == true
    ->  Packed = '$open'(Outline)
    ;   intern(Outline, Id),
        Packed = '$cell'(Id)
    ).

pack_arguments([], _, [], _).
pack_arguments([Term|Terms], Known, [Part|Parts], Open) :-
    pack(Term, Known, Part),
    ( ( var(Part) ; Part = '$open'(_) ) -> Open = true ; true ),
    pack_arguments(Terms, Known, Parts, Open).

known([Cell|Cells], Term, Id) :-
    ( inside(Cell, 4, Term, Id) -> true ; known(Cells, Term, Id) ).

inside(cell(Own, Stored, Children), Depth, Term, Id) :-
    (   same_term(Stored, Term)
    ->  Id = Own
    ;   Depth > 0,
        Deeper is Depth - 1,
        arg(_, Children, Child),
        inside(Child, Deeper, Term, Id)
    ).

intern(Outline, Id) :-
    nb_getval(cell_ids, Trie),
    (   trie_lookup(Trie, Outline, Id)
    ->  true
    ;   flag(cells, Id, Id + 1),
        trie_insert(Trie, Outline, Id),
        compound_name_arguments(Outline, Name, Parts),
        unpack_all(Parts, Arguments, [], Cells),
        % Built whole from finished parts: backtracking then has no binding to undo in them.
        compound_name_arguments(Term, Name, Arguments),
        compound_name_arguments(Children, children, Cells),
        compound_name_arguments(Cell, cell, [Id, Term, Children]),
        store(Id, Cell)
    ).

store(Id, Cell) :-
    nb_getval(cell_pages, Pages),
    Number is Id >> 12 + 1,
    Slot is Id /\ 4095 + 1,
    ( Slot =:= 1 -> functor(Empty, page, 4096), nb_setarg(Number, Pages, Empty) ; true ),
    arg(Number, Pages, Page),
    nb_linkarg(Slot, Page, Cell).

%!  unpack(+Packed, -Term, +Known0, -Known) is det.
unpack(Packed, Term, Known0, Known) :-
    (   \+ compound(Packed)
    ->  Term = Packed,
        Known = Known0
    ;   Packed = '$cell'(Id)
    ->  nb_getval(cell_pages, Pages),
        Number is Id >> 12 + 1,
        Slot is Id /\ 4095 + 1,
        arg(Number, Pages, Page),
        arg(Slot, Page, Cell),
        arg(2, Cell, Term),
        Known = [Cell|Known0]
    ;   Packed = '$open'(Outline),
        compound_name_arguments(Outline, Name, Parts),
        unpack_all(Parts, Arguments, Known0, Known),
        compound_name_arguments(Term, Name, Arguments)
    ).

unpack_all([], [], Known, Known).
unpack_all([Part|Parts], [Term|Terms], Known0, Known) :-
    unpack(Part, Term, Known0, Known1),
    unpack_all(Parts, Terms, Known1, Known).

%!  pack_all(+Terms, +Known, -Packed) is det.
pack_all(Terms, Known, Packed) :- pack_arguments(Terms, Known, Packed, _).
