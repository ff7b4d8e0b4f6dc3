"""What a program's values say as probabilities, for a whole table at once.

Takes: a layer and rows.
Gives: its switches as EM learns them, best paths and marginals.
Imports: `layer` and all below it.
"""
