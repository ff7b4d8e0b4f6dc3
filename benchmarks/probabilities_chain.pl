% A hidden Markov model of switches, which `probabilities.py` samples.
values(start, [s0,s1,s2]).
values(move(_), [s0,s1,s2]).
values(emit(_), [a,b,c,d]).

chain(N,Symbols) :- msw(start,State), from(N,State,Symbols).

from(1,State,[X]) :- msw(emit(State),X).
from(N,State,[X|Rest]) :- N > 1, M is N-1,
    msw(emit(State),X), msw(move(State),Next), from(M,Next,Rest).
