"""Learns a graph of countries and cities from a four-line Prolog program.

The data is from GeoNames (https://www.geonames.org), under CC BY 4.0.
"""

import keras
import numpy as np

import keras_tprism as tp
from keras_tprism import TPrismLayer

keras.utils.set_random_seed(0)
train, valid, test = tp.datasets.load("geonames")

layer = TPrismLayer(
    "distmult.pl",
    loss=tp.losses.SampledSoftmax(negatives=None),  # So small a graph needs no sampling.
    index_ranges={"i": 128},
    inverse=True,
    regularizer=tp.regularizers.N3(0.02),
)
layer.adapt(train, valid, test)
print(f"{len(train):,} facts about {len(layer.symbols('S')):,} things. The program means:")
print(f"\n    {layer.equations()}\n")

model = keras.Sequential([layer])
model.compile(optimizer=tp.optimizers.LazyAdagrad(0.1))
model.fit(
    layer.encode(train),
    batch_size=128,
    epochs=12,
    callbacks=[tp.callbacks.RankingMetrics(valid, known=[train])],
)

metrics = tp.evaluate(model, test, known=[train, valid])
print(f"\nOn {len(test)} unseen facts: MRR {metrics['mrr']:.3f}, Hits@10 {metrics['hits@10']:.3f}")

print("\nThe best guesses that are not among the training facts:")
for query in ("rel(czechia, borders, X)", "rel(rome, capital_of, X)"):
    print(f"  {query:<28}", ", ".join(tp.predict(model, query, k=3, known=train)["O"]))

model.save("geonames.keras")
rows = layer.encode(test)
reloaded = keras.saving.load_model("geonames.keras")
np.testing.assert_allclose(reloaded.predict(rows, verbose=0), model.predict(rows, verbose=0))
print("\nSaved geonames.keras and loaded it again: its scores are the same.")
