% A probabilistic context-free grammar: the probability of a list of words, over all its parses.
% np and vp are left-recursive, and a pp can attach to either, so a sentence may have many parses.
values(np, [[np,pp], [astronomers], [stars], [telescopes]]).
values(vp, [[vp,pp], [verb,np], [shine]]).
values(pp, [[with,np], [near,np]]).
values(verb, [[see], [count]]).

sentence(Words) :- spans([np,vp],Words,[]).

% The symbols derive Words, up to the suffix Rest.
spans([],Rest,Rest).
spans([Symbol|Symbols],Words,Rest) :- derives(Symbol,Words,Middle), spans(Symbols,Middle,Rest).

derives(Word,[Word|Rest],Rest) :- \+ values(Word,_).
derives(Symbol,Words,Rest) :- values(Symbol,_), msw(Symbol,Symbols), spans(Symbols,Words,Rest).
