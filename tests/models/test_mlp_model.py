import keras
import numpy as np

from keras_tprism import TPrismLayer

NAMES = ("w1", "b1", "w2", "b2")


def test_outputs_and_training_match_dense_layers():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(64, 20)).astype("float32"), rng.integers(0, 10, 64)
    layer = TPrismLayer("mlp.pl")
    ours = keras.Sequential([keras.Input((20,)), layer])
    dense = keras.Sequential(
        [keras.Input((20,)), keras.layers.Dense(256, "relu"), keras.layers.Dense(10, "softmax")]
    )
    dense.set_weights([rng.normal(0, 0.2, weight.shape) for weight in dense.weights])
    for name, weight in zip(NAMES, dense.get_weights(), strict=True):
        layer.set_tensor(name, weight)
    np.testing.assert_allclose(ours(x), dense(x), rtol=1e-4)

    for model in (ours, dense):
        model.compile(keras.optimizers.SGD(0.5), "sparse_categorical_crossentropy")
        model.fit(x, y, batch_size=16, shuffle=False, verbose=0)
    for name, weight in zip(NAMES, dense.get_weights(), strict=True):
        np.testing.assert_allclose(layer.get_tensor(name), weight, atol=1e-5)
