"""Reading, splitting and writing tables of facts. Nothing here imports Keras."""
