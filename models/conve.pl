% ConvE (Dettmers et al., 2018): a network reads the subject's and the relation's vectors, and
% its output is matched with the object's.
% Pass operators={"net": layer}, a Keras layer from shape (2, i) to (i,). Pass inverse=True too,
% or ranking subjects runs the network once for every candidate.
:- set_index_range(i,200).
:- set_index_range(a,2).

rel(S,R,O) :- subgoal(features(S,R),[i]), tensor(v(O),[i]).
rel(_,_,O) :- tensor(bias(O),[]).

features(S,R) :- operator(net), stacked(S,R).

stacked(S,_) :- tensor(onehot(0),[a]), tensor(v(S),[i]).
stacked(_,R) :- tensor(onehot(1),[a]), tensor(r(R),[i]).
