"""Cuts a training run short."""

from keras_tprism.training import loop


def interrupt_round(monkeypatch, number):
    """Presses Ctrl-C after the steps of a round, when the weights are past the last validation."""
    real = loop.Loop._round

    def round_(self):
        figures = real(self)
        if len(self.state.history) + 1 == number:
            raise KeyboardInterrupt
        return figures

    monkeypatch.setattr(loop.Loop, "_round", round_)
