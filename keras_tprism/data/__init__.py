"""Reading, splitting and writing tables of facts.

Takes: files of facts, in any of the `formats`, packed or not.
Gives: DataFrames of text, with a warning where a file may have been misread.
Imports: only `errors`; openpyxl and pyarrow only for a file that needs them.
"""

from keras_tprism.data.column_names import role_order
from keras_tprism.data.reading import iter_triples, read_triples
from keras_tprism.data.splitting import Splits, split
from keras_tprism.data.writing import write_csv

__all__ = ["Splits", "iter_triples", "read_triples", "role_order", "split", "write_csv"]
