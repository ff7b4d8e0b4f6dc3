% Two layers of graph attention (Velickovic et al., 2018) give the logits of a node's class.
% The facts are edge(Node,Neighbour), and has(Node,Feature) for each feature that a node has.
:- set_index_range(a,8), set_index_range(h,8), set_index_range(c,7).

% A weighted mean of messages. The first layer has a heads, each with weights of its own.
class(X) :- operator(dropout(0.6)), near(X,Y), attention(logit(2,X,Y)), message(2,Y).
heads(X) :- operator(dropout(0.6)), near(X,Y), attention(logit(1,X,Y)), message(1,Y), free([a,h]).

near(X,X).
near(X,Y) :- edge(X,Y).

message(1,X) :- aggregate(mean), noticed(X,F), tensor(w1(F),[a,h]).
message(2,X) :- hidden(X), tensor(w2,[a,h,c]).
hidden(X) :- operator(dropout(0.6)), operator(elu), heads(X).

% Each end of an edge has a say in its weight.
logit(L,X,Y) :- operator(leaky_relu), pair(L,X,Y).
pair(L,X,Y) :- say(L,receiver,X) ; say(L,sender,Y).
say(1,End,X) :- message(1,X), tensor(u1(End),[a,h]), free([a]).
say(2,End,X) :- message(2,X), tensor(u2(End),[c]).

% Labels are few, so training overlooks most features.
noticed(X,F) :- operator(dropout(0.8)), has(X,F), scalar(1).
