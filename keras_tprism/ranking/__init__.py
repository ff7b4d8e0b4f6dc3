"""Ranks and predicts with any program, by opening one argument.

Takes: a model and rows.
Gives: metrics, answers and served endpoints.
Imports: `layer`'s public members, and all below it.
"""
