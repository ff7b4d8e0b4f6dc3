% Reasons along chains of facts. No weight belongs to an entity, so a trained model also answers
% questions about a graph that it has never seen.
% Pass facts={"fact": train}, hide="fact" and inverse=True, as `keras-tprism train` does.
:- set_index_range(i,32), set_index_range(j,32), set_index_range(k,32).

hops(6).
rel(S,R,O) :- hops(L), score(L,S,R,O).
rel(S,R,O) :- hops(L), top(150-1000, O, score(L,S,R,O)), verdict(L,S,R,O), tensor(weigh,[j]).

% What the paths of at most L facts from S say about X, when the question is R.
state(0,S,_,S) :- scalar(10), tensor(start,[i]).
state(0,S,R,S) :- tensor(question(R),[i]).
state(0,S,_,S) :- kind(S), tensor(own,[k,i]).
state(L,S,R,X) :- L > 0, K is L-1, state(K,S,R,X).
state(L,S,R,X) :- L > 0, operator(relu), operator(rms_norm),
    subgoal(inbox(L,S,R,X),[j]), tensor(mix(L),[j,i]).

% The most promising entities pass their state along their facts.
inbox(L,S,R,Y) :- K is L-1, top(150-1000, X, score(K,S,R,X)), fact(X,A,Y),
    gate(K,S,R,X), sent(K,S,R,X), along(L,R,A), free([i]).
gate(L,S,R,X) :- operator(sigmoid), score(L,S,R,X).
sent(L,S,R,X) :- state(L,S,R,X).
sent(L,S,R,X) :- state(L,S,R,X), kind(X), tensor(tint(L),[k,i]), free([i]).

% How a fact changes a state. What all relations share weighs most, so a rare one needs few facts.
along(L,_,_) :- scalar(4), tensor(any(L),[i]).
along(L,R,R) :- scalar(4), tensor(same(L),[i]).
along(L,_,A) :- tensor(step(L,A),[i]).
along(L,R,A) :- tensor(question(R),[k]), tensor(turn(L,A),[k,i]).

score(L,S,R,X) :- hidden(L,S,R,X), tensor(out,[j]).
hidden(L,S,R,X) :- operator(relu), state(L,S,R,X), tensor(read,[i,j]).

% What kind of entity X is, from the relations that it has and lacks.
kind(X) :- operator(tanh), roles(X).
roles(_) :- tensor(plain,[k]).
roles(X) :- fact(X,A,_), scalar(2), tensor(role(A),[k]).

% The best answers get a second look: is an entity of that kind likely to answer R?
verdict(L,S,R,X) :- operator(relu), evidence(L,S,R,X).
evidence(L,S,R,X) :- state(L,S,R,X), tensor(reread,[i,j]).
evidence(_,_,_,X) :- kind(X), tensor(suits_any,[k,j]).
evidence(_,_,R,X) :- kind(X), tensor(suits(R),[k,j]).
