% Path rules: each path of two or three facts from S to O votes for rel(S,R,O), with a learned
% weight for its sequence of relations. Give the known triples as facts={"fact": ...}, and pass
% hide="fact" so that a training triple is no evidence for itself.
rel(S,R,O) :- fact(S,A,X), fact(X,B,O), tensor(two(R,A,B),[]).
rel(S,R,O) :- fact(S,A,X), fact(X,B,Y), fact(Y,C,O), tensor(three(R,A,B,C),[]).

% Without a path, the score is zero.
rel(_,_,_) :- scalar(0).
