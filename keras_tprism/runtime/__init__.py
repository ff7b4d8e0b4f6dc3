"""Runs tensor equations in `keras.ops`. What differs between backends is in `backend/`."""
