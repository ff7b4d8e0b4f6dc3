"""Logic programs as Keras layers."""
