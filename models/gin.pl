% A graph isomorphism network (Xu et al., 2019) gives the logit of a molecule's property.
% The facts are contains(Molecule,Atom,Element), and bond(Atom,Other) in both directions.
% Pass a BatchNormalization layer for each of norm1, norm2 and norm3 in operators=.
:- set_index_range(i,32), set_index_range(j,32).

property(M) :- summary(M), tensor(out,[j]).
summary(M) :- operator(dropout(0.5)), operator(relu), pooled(M).
pooled(M) :- contains(M,A,_), state(3,A), tensor(read,[i,j]).
pooled(_) :- tensor(bias,[j]).

% An atom starts as its element. Each round passes it and its neighbours through a perceptron.
state(0,A) :- contains(_,A,Element), tensor(embedding(Element),[i]).
state(L,A) :- L > 0, operator(relu), hidden(L,A), tensor(second(L),[j,i]).
hidden(L,A) :- K is L-1, nth1(L,[norm1,norm2,norm3],Norm),
    operator(relu), operator(Norm), around(K,A), tensor(first(L),[i,j]).

% A sum, unlike a mean or a maximum, tells two carbons from three.
around(L,A) :- state(L,A).
around(L,A) :- bond(A,B), state(L,B).
