"""Two layers of graph attention tell a paper's topic from its words and citations."""

from __future__ import annotations

import cora
import keras

STEPS, PENALTY = 150, 2.5e-4  # Chosen on the validation papers.


def main() -> None:
    keras.utils.set_random_seed(0)
    right = cora.accuracies("gat.pl", cora.from_command_line(__doc__), STEPS, PENALTY)
    print(f"Topics right: {right['valid']:.1%} in validation, {right['test']:.1%} in the test.")


if __name__ == "__main__":
    main()
