"""Runs tensor equations. Each sub-folder but `backend` is one way to evaluate them.

Takes: a compiled program, weights and a batch of ids.
Gives: values, through an `Executable`.
Imports: `program`, `equations`, `logic` and `keras.ops`; a backend only in `backend`.
"""
