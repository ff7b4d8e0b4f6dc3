% One graph convolution (Kipf and Welling, 2017): relu(D (A + I) D X W), with D diagonal.
% Give the edges as facts={"edge": ...}, and each node's features x and scale d in tensors=.
% The usual scale is 1 / sqrt(1 + degree).
:- set_index_range(j,16).

convolution(Node) :- operator(relu), tensor(d(Node),[]), messages(Node), tensor(w,[i,j]).

% One from the node itself, and one from each distinct neighbour.
messages(Node) :- tensor(d(Node),[]), tensor(x(Node),[i]).
messages(Node) :- edge(Node,Other), tensor(d(Other),[]), tensor(x(Other),[i]).
