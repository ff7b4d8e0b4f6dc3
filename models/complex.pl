% ComplEx (Trouillon et al., 2016): the real part of the sum over i of s * r * conj(o).
% A row holds i complex numbers: the real parts, then the imaginary parts.
:- set_index_range(i,128-512).  % 128, unless `train` finds that more is clearly better.
:- set_index_range(a,2).
:- set_index_range(b,2).
:- set_index_range(c,2).

rel(S,R,O) :-
    tensor(v(S),[a,i]),
    tensor(r(R),[b,i]),
    tensor(v(O),[c,i]),
    times.

% Complex multiplication as a constant tensor: part a times part b adds to part c.
times :-
    member([A,B,C,Sign], [[0,0,0,1], [0,1,1,1], [1,0,1,1], [1,1,0,-1]]),
    scalar(Sign), tensor(onehot(A),[a]), tensor(onehot(B),[b]), tensor(onehot(C),[c]).
