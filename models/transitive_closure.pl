% Transitive closure: 1 for each node j that a path of one edge or more leads to from Source.
% Give the adjacency matrix as tensors={"edge": ...}. A sparse one stays sparse.
closure(Source) :- reached(Source).

% These equations are cyclic, and their least solution is the closure. min1 keeps it finite.
reached(Source) :- operator(min1), arrivals(Source).

arrivals(Source) :- tensor(onehot(Source),[i]), tensor(edge,[i,j]).
arrivals(Source) :- subgoal(reached(Source),[i]), tensor(edge,[i,j]).
