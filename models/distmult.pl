% DistMult (Yang et al., 2015), as in Figure 1 of the T-PRISM paper, at 256 dimensions.
% The index i occurs three times, so it is summed: a fact's score is one number.
index_list(v(_),[[i]]).
index_list(r(_),[[i]]).
:- set_index_range(i,256).

rel(S,R,O) :-
    tensor(v(S),[i]),
    tensor(v(O),[i]),
    tensor(r(R),[i]).
