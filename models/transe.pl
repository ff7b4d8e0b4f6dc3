% TransE (Bordes et al., 2013): a relation moves the subject towards the object.
% The score is minus the Euclidean length of s + r - o.
:- set_index_range(i,128).

rel(S,R,O) :- operator(neg), operator(l2_norm), gap(S,R,O).

gap(S,_,_) :- tensor(v(S),[i]).
gap(_,R,_) :- tensor(r(R),[i]).
gap(_,_,O) :- scalar(-1), tensor(v(O),[i]).
