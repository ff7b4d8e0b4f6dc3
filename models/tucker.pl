% TuckER (Balazevic, Allen and Hospedales, 2019): all relations share one core tensor, and a
% relation's vector, of size k, mixes its slices. The index j takes its range from i.
:- set_index_range(i,64).
:- set_index_range(k,32).

rel(S,R,O) :-
    tensor(core,[i,k,j]),
    tensor(v(S),[i]),
    tensor(r(R),[k]),
    tensor(v(O),[j]).
