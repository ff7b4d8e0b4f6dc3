% A linear-chain conditional random field (Lafferty et al., 2001): the probability of a sentence's
% tags. Scores has a score for each position t and tag, and Tags the id of a tag for each position.
% Use semiring="log". tp.viterbi and tp.marginals need only the scores.
crf(Scores,Tags) :- weight(Scores,Tags), normaliser(Scores).

weight(Scores,Tags) :- operator(exp), score(Scores,Tags).
score(Scores,Tags) :- tensor(in(Scores),[t,j]), tensor(onehot(in(Tags)),[t,j]).
score(_,Tags) :-
    tensor(onehot(in(Tags)),[t-1,i]), tensor(transition,[i,j]), tensor(onehot(in(Tags)),[t,j]).

normaliser(Scores) :- operator(reciprocal), total(Scores).
total(Scores) :- tensor(empty(Scores),[]).
total(Scores) :- upto(Scores), tensor(last(Scores),[t]), free([]).

% The weight of all ways to tag the positions up to t, so that t has the tag j.
upto(Scores) :- tensor(first(Scores),[t]), tagged(Scores), free([t,j]).
upto(Scores) :- subgoal(upto(Scores),[t-1,i]), follows, tagged(Scores), free([t,j]).

tagged(Scores) :- operator(exp), tensor(in(Scores),[t,j]).
follows :- operator(exp), tensor(transition,[i,j]).
