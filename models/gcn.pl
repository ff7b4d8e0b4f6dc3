% Two graph convolutions (Kipf and Welling, 2017) give the logits of a node's class.
% The facts are edge(Node,Neighbour), and has(Node,Feature) for each feature that a node has.
:- set_index_range(h,32), set_index_range(c,7).

class(X) :- convolved(2,X).

% A node hears itself and each of its neighbours. Both ends scale what is sent.
convolved(L,X) :- scale(X), sent(L,X).
convolved(L,X) :- scale(X), edge(X,Y), sent(L,Y).
sent(L,X) :- scale(X), message(L,X).

scale(X) :- operator(reciprocal), operator(sqrt), degree(X).
degree(_) :- scalar(1).
degree(X) :- edge(X,_), scalar(1).

% The mean of some rows of w1 is a product with the sparse, normalised features.
message(1,X) :- aggregate(mean), noticed(X,F), tensor(w1(F),[h]).
message(2,X) :- hidden(X), tensor(w2,[h,c]).
hidden(X) :- operator(dropout(0.8)), operator(relu), convolved(1,X).

% Labels are few, so training overlooks most features.
noticed(X,F) :- operator(dropout(0.8)), has(X,F), scalar(1).
