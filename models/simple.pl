% SimplE (Kazemi and Poole, 2018): the mean of CP's scores for a fact and for its inverse.
% A row of v holds an entity's vectors as a subject and as an object.
% A row of r holds the vectors of a relation and of its inverse.
:- set_index_range(i,128).
:- set_index_range(a,2).
:- set_index_range(b,2).

rel(S,R,O) :-
    tensor(v(S),[a,i]),
    tensor(r(R),[a,i]),
    tensor(v(O),[b,i]),
    crossed.

% Pairs each half of the subject's row with the other half of the object's.
crossed :-
    member(A-B, [0-1, 1-0]),
    scalar(0.5), tensor(onehot(A),[a]), tensor(onehot(B),[b]).
