% TComplEx (Lacroix, Obozinski and Usunier, 2020), for facts with a time: ComplEx in which the
% relation is first multiplied by the time's own i complex numbers.
:- set_index_range(i,128).
:- set_index_range(a,2).
:- set_index_range(b,2).
:- set_index_range(c,2).

rel(S,R,O,T) :-
    tensor(r(R),[d,i]), tensor(t(T),[e,i]), subgoal(times,[d,e,b]),
    tensor(v(S),[a,i]), tensor(v(O),[c,i]), times.

% Complex multiplication as a constant tensor: part a times part b adds to part c.
times :-
    member([A,B,C,Sign], [[0,0,0,1], [0,1,1,1], [1,0,1,1], [1,1,0,-1]]),
    scalar(Sign), tensor(onehot(A),[a]), tensor(onehot(B),[b]), tensor(onehot(C),[c]).
