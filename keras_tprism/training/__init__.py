"""`tp.train` and what it needs: settings, batches, checkpoints, model files and the cluster.

Takes: a program and facts.
Gives: a trained model.
Imports: `ranking`, `layer`'s public members, and all below them.
"""
