% The distribution of the sum s of two handwritten digits (Manhaeve et al., 2018).
% Give a network from an image to ten probabilities as operators={"network": ...}.
:- set_index_range(s,19).

addition(X,Y) :- subgoal(digit(X),[a]), subgoal(digit(Y),[b]), plus.

digit(X) :- operator(network), tensor(in(X),[height,width,channel]).

% The addition table, which Prolog's arithmetic fills in.
plus :-
    between(0,9,A), between(0,9,B), S is A+B,
    tensor(onehot(A),[a]), tensor(onehot(B),[b]), tensor(onehot(S),[s]).
