"""From an explanation graph to tensor equations, by pure functions.

Takes: a graph, and the user's `Declarations`.
Gives: `Equations`, and the order of their contractions, as plain data.
Imports: `logic` and opt_einsum; neither `prolog` nor Keras.
"""
