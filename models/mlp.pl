% A perceptron with one hidden layer. in(X) is the Keras input, which gives the index i its size.
% The clauses of one goal are added, so a second clause is a bias.
:- set_index_range(h,256).
:- set_index_range(o,10).

mlp(X) :- operator(softmax), logits(X).

logits(X) :- hidden(X), tensor(w2,[h,o]).
logits(_) :- tensor(b2,[o]).

hidden(X) :- operator(relu), affine(X).

affine(X) :- tensor(in(X),[i]), tensor(w1,[i,h]).
affine(_) :- tensor(b1,[h]).
