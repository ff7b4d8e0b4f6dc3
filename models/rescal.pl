% RESCAL (Nickel, Tresp and Kriegel, 2011): a relation is a matrix between two entities' vectors.
% The index j takes its range from i, since both index the rows of v.
:- set_index_range(i,64).

rel(S,R,O) :-
    tensor(v(S),[i]),
    tensor(r(R),[i,j]),
    tensor(v(O),[j]).
