% A Markov chain: the probability of being in the state To, N steps after the state From.
chain(From,N,To) :- after(From,N), tensor(onehot(To),[j]).

% The distribution over the states j. Each step is one product with the transition matrix.
after(From,0) :- tensor(onehot(From),[j]).
after(From,N) :- N > 0, M is N-1, subgoal(after(From,M),[i]), transition.

transition :- operator(softmax), tensor(logits,[i,j]).
