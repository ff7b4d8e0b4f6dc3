"""Ways to see a program: its equations, plan, explanation graph, proofs and chains of facts.

Takes: a compiled program or an `Executable`.
Gives: text, pictures, proofs and chains.
Imports: `runtime` and all below; not `layer`.

`reasons` measures the `walks` that the program's `links` allow, and `chains` names them.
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
