% ComplEx plus rules: each path of known facts from S to O adds a weight, which is learned for
% the relation R and the relations along the path.
% Pass facts={"known": train} and hide="known", so that a training fact cannot prove itself.
% With inverse=True, paths follow facts in both directions.
:- set_index_range(i,128).
:- set_index_range(a,2).
:- set_index_range(b,2).
:- set_index_range(c,2).

rel(S,R,O) :- tensor(v(S),[a,i]), tensor(r(R),[b,i]), tensor(v(O),[c,i]), times.
rel(S,R,O) :- known(S,A,O), tensor(w1(R,A),[]).
rel(S,R,O) :- known(S,A,X), known(X,B,O), tensor(w2(R,A,B),[]).
rel(S,R,O) :- known(S,A,X), known(X,B,Y), known(Y,C,O), tensor(w3(R,A,B,C),[]).

% Complex multiplication as a constant tensor: part a times part b adds to part c.
times :-
    member([A,B,C,Sign], [[0,0,0,1], [0,1,1,1], [1,0,1,1], [1,1,0,-1]]),
    scalar(Sign), tensor(onehot(A),[a]), tensor(onehot(B),[b]), tensor(onehot(C),[c]).
