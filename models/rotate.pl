% RotatE (Sun et al., 2019): a relation turns each of the subject's i complex numbers.
% The score is minus the Euclidean length of s * r - o. A turn keeps lengths, so its square is
% |s|^2 + |o|^2 - 2 Re(s * r * conj(o)), which is a matrix product whichever side is ranked.
:- set_index_range(i,128).
:- set_index_range(a,2).
:- set_index_range(b,2).
:- set_index_range(c,2).

rel(S,R,O) :- operator(neg), operator(sqrt), operator(relu), squared_gap(S,R,O).

squared_gap(S,_,_) :- tensor(v(S),[a,i]), tensor(v(S),[a,i]).
squared_gap(_,_,O) :- tensor(v(O),[c,i]), tensor(v(O),[c,i]).
squared_gap(S,R,O) :- scalar(-2), tensor(v(S),[a,i]), turn(R), tensor(v(O),[c,i]), times.

% Each pair of numbers in a row of r, scaled to length 1, is a cosine and a sine.
turn(R) :- tensor(r(R),[b,i]), shrink(R), free([b,i]).
shrink(R) :-
    operator(exp), operator(neg), operator(log), operator(l2_norm),
    tensor(r(R),[b,i]), free([i,b]).

% Complex multiplication as a constant tensor: part a times part b adds to part c.
times :-
    member([A,B,C,Sign], [[0,0,0,1], [0,1,1,1], [1,0,1,1], [1,1,0,-1]]),
    scalar(Sign), tensor(onehot(A),[a]), tensor(onehot(B),[b]), tensor(onehot(C),[c]).
