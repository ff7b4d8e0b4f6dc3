% A hidden Markov model: the probability of a list of symbols. i and j are states, k is a symbol.
% With semiring="log" this is the backward algorithm, and its best proof is the Viterbi path.
:- set_index_range(i,2).

hmm(Symbols) :- start, from(Symbols).

% The probability of the rest of the list, from each state i.
from([X]) :- emits(X).
from([X,Y|Rest]) :- emits(X), transition, subgoal(from([Y|Rest]),[j]), free([i]).

emits(X) :- emission, tensor(onehot(X),[k]).

start :- operator(softmax), tensor(s,[i]).
transition :- operator(softmax), tensor(t,[i,j]).
emission :- operator(softmax), tensor(e,[i,k]).
