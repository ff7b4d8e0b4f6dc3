% The sum of two handwritten digits, each read by the same network.

nn(lenet, [Image], Digit, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]) :: shows(Image, Digit).

adds_up_to(LeftImage, RightImage, Sum) :-
    shows(LeftImage, Left),
    shows(RightImage, Right),
    Sum is Left + Right.
