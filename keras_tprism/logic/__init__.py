"""Terms, columns of symbols, tables of facts and the explanation graph, as plain data.

Takes: cells of frames, and Prolog text.
Gives: those records.
Imports: NumPy, pandas and SciPy, and of the package only `errors`.
"""
