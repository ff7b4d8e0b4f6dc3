% The probability that two handwritten numbers add up to Sum, by the method taught in school.
% X and Y hold an image for each place p. They and the list Sum start with the units, and Sum has
% one digit more. Give a network from an image to ten probabilities as operators={"network": ...}.
addition(X,Y,Sum) :- from(X,Y,0,0,Sum).

% The columns from Place on, with Carry coming in, give these digits.
from(_,_,_,Carry,[Carry]).
from(X,Y,Place,Carry,[Digit,Next|Digits]) :-
    between(0,1,Out), Total is Digit+10*Out-Carry, Left is Place+1,
    column(X,Y,Place,Total),
    from(X,Y,Left,Out,[Next|Digits]).

column(X,Y,Place,Total) :-
    between(0,9,A), B is Total-A, between(0,9,B),
    shows(X,Place,A), shows(Y,Place,B).

shows(X,Place,Digit) :- subgoal(digit(X,Place),[d]), tensor(onehot(Digit),[d]).

digit(X,Place) :-
    operator(network),
    tensor(in(X),[p,height,width,channel]), tensor(onehot(Place),[p]).
