% Two relational graph convolutions (Schlichtkrull et al., 2018), with DistMult to score a triple.
% Pass facts={"fact": train}, and inverse=True so that messages also run against the facts.
:- set_index_range(i,16).

rel(S,R,O) :- convolved(2,S), tensor(r(R),[j]), convolved(2,O).

% A matrix for the entity itself, and one for its mean neighbour under each relation.
convolved(L,X) :- input(L,X), tensor(own(L),[i,j]).
convolved(L,X) :- neighbours(L,X,A), tensor(w(L,A),[i,j]).
neighbours(L,X,A) :- aggregate(mean), fact(X,A,Y), input(L,Y).

input(1,X) :- tensor(v(X),[i]).
input(2,X) :- operator(dropout(0.2)), operator(relu), subgoal(convolved(1,X),[i]).
