% The chains of facts of paths.pl, added to ComplEx, which also knows answers that are far away.
% `keras-tprism train` trains each of the two by itself. It then fits the three weights of rel/3
% on the validation rows.
:- set_index_range(i,32), set_index_range(j,32), set_index_range(k,32).
:- set_index_range(d,256), set_index_range(a,2), set_index_range(b,2), set_index_range(c,2).

rel(S,R,O) :- tensor(by_paths,[]), paths(S,R,O).
rel(S,R,O) :- tensor(by_vectors,[]), complex(S,R,O).
% How likely a further fact is between two entities that already share one.
rel(S,_,O) :- tensor(by_link,[]), fact(S,_,O).

complex(S,R,O) :- tensor(v(S),[a,d]), tensor(r(R),[b,d]), tensor(v(O),[c,d]), times.
times :-
    member([A,B,C,Sign], [[0,0,0,1], [0,1,1,1], [1,0,1,1], [1,1,0,-1]]),
    scalar(Sign), tensor(onehot(A),[a]), tensor(onehot(B),[b]), tensor(onehot(C),[c]).

hops(6).
paths(S,R,O) :- hops(L), score(L,S,R,O).
paths(S,R,O) :- hops(L), top(150-1000, O, score(L,S,R,O)), verdict(L,S,R,O), tensor(weigh,[j]).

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
