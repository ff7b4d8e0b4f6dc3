% DistMult with a score for every object at once, as in Figure 2 of the T-PRISM paper.
% The bare name v is the whole table. Its index o has no range, so it has one for each entity.
% O is never used, which makes it the label.
index_list(v(_),[[i]]).
index_list(v,[[o,i]]).
index_list(r(_),[[i]]).
:- set_index_range(i,256).

rel(S,R,O) :-
    tensor(v(S),[i]),
    tensor(v,[o,i]),
    tensor(r(R),[i]).
