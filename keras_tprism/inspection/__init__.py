"""Ways to see a program: its equations, plan, explanation graph and proofs.

Takes: a compiled program or an `Executable`.
Gives: text, pictures and proofs.
Imports: `runtime` and all below; not `layer`.
"""

from keras_tprism.inspection.picture import Picture
from keras_tprism.inspection.plan import Plan
from keras_tprism.inspection.proofs import Proof, Proofs, ProofStep, best_proofs
from keras_tprism.inspection.text import EquationText, equation_text

__all__ = [
    "EquationText",
    "Picture",
    "Plan",
    "Proof",
    "ProofStep",
    "Proofs",
    "best_proofs",
    "equation_text",
]
