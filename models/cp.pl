% CP (Hitchcock, 1927): an entity has one vector as a subject and another as an object.
% The two are the halves of its row of v, so that both arguments share one vocabulary.
:- set_index_range(i,128).
:- set_index_range(a,2).

rel(S,R,O) :- half(S,0), tensor(r(R),[i]), half(O,1).

half(E,Half) :- tensor(v(E),[a,i]), tensor(onehot(Half),[a]).
