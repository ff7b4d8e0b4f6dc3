"""Tensor equations as plain data, and the passes over them. Nothing here needs Prolog or Keras."""
