"""A program, searched and derived: all of a layer that is not Keras.

Takes: a `Source` and frames.
Gives: an immutable `CompiledProgram`, rows as ids, and the saved form.
Imports: `prolog`, `equations` and `logic`; not Keras.
"""

from keras_tprism.program.compiled import CompiledProgram

__all__ = ["CompiledProgram"]
