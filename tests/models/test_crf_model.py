"""`crf.pl` against the enumeration of all tag sequences."""

import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import logsumexp, softmax

import keras_tprism as tp
from keras_tprism import marginals, viterbi

TAGS = 3
# A full row, an empty one, one token, and padding on the right, on the left and between.
MASK = np.array([list(x) for x in ("11111", "00000", "10000", "11100", "00111", "10110")]) == "1"


def enumerated(scores, tags, transition):
    """The log-likelihood, its two gradients, the marginals and the best path of one sentence."""
    paths = np.array(list(itertools.product(range(TAGS), repeat=len(tags))), int)
    hot = np.eye(TAGS)[paths]
    pairs = np.einsum("pti,ptj->pij", hot[:, :-1], hot[:, 1:])
    totals = (hot * scores).sum((1, 2)) + (pairs * transition).sum((1, 2))
    own, shares = (paths == tags).all(1).argmax(), softmax(totals)
    expected, counts = np.tensordot(shares, hot, 1), np.tensordot(shares, pairs, 1)
    gradients = hot[own] - expected, pairs[own] - counts
    return totals[own] - logsumexp(totals), *gradients, expected, paths[totals.argmax()]


@pytest.fixture(scope="module")
def crf():
    layer = tp.TPrismLayer("crf.pl", semiring="log")
    layer.build([(None, None, TAGS), (None, None)])
    return layer


@pytest.mark.parametrize("scale", [1, 100])
def test_likelihood_gradient_marginals_and_path_are_those_of_enumeration(crf, scale):
    rng = np.random.default_rng(scale)
    scores = rng.normal(0, scale, (*MASK.shape, TAGS)).astype("float32")
    tags, transition = rng.integers(TAGS, size=MASK.shape), rng.normal(0, scale, (TAGS, TAGS))
    scores[~MASK], tags[~MASK] = np.nan, -1
    crf.set_tensor("transition", transition)
    given = tf.constant(scores)
    with tf.GradientTape() as tape:
        tape.watch(given)
        values = crf([given, tags], mask=MASK)
    by_score, by_transition = tape.gradient(values, [given, crf.trainable_weights[0].value])
    shares, paths = marginals(crf, scores, mask=MASK), viterbi(crf, scores, mask=MASK)

    wanted = [
        enumerated(x[m], y[m], transition) for x, y, m in zip(scores, tags, MASK, strict=True)
    ]
    close = {"rtol": 1e-4, "atol": 1e-4}
    np.testing.assert_allclose(values[:, 0], [x[0] for x in wanted], **close)
    np.testing.assert_allclose(by_transition, sum(x[2] for x in wanted), **close)
    for found, n, padding in ((by_score.numpy(), 1, 0), (shares, 3, 0), (paths, 4, -1)):
        np.testing.assert_allclose(found[MASK], np.concatenate([x[n] for x in wanted]), **close)
        assert (found[~MASK] == padding).all()


def test_a_tie_gives_one_of_the_best_paths_and_no_mixture(crf):
    crf.set_tensor("transition", -5 * np.eye(TAGS))
    (path,) = viterbi(crf, np.zeros((1, 6, TAGS), "float32"))
    assert (path >= 0).all() and (np.diff(path) != 0).all()


def test_a_batch_without_positions(crf):
    scores = np.zeros((2, 0, TAGS), "float32")
    assert crf([scores, np.zeros((2, 0), int)]).numpy().tolist() == [[0], [0]]
    assert viterbi(crf, scores).shape == (2, 0)
    assert crf.query("total(X)", X=scores[0]) == 0


def test_2000_tokens_with_scores_of_100(crf):
    rng = np.random.default_rng(0)
    scores = rng.choice([-100.0, 100.0], (2000, TAGS)) + rng.normal(size=(2000, TAGS))
    scores, tags = scores.astype("float32"), rng.integers(TAGS, size=2000)
    crf.set_tensor("transition", rng.choice([-100, 100], (TAGS, TAGS)))
    transition = np.float64(crf.get_tensor("transition"))
    before, after = [np.float64(scores[0])], [np.zeros(TAGS)]
    for ahead, behind in zip(scores[1:], scores[:0:-1], strict=True):
        before.append(logsumexp(before[-1][:, None] + transition, 0) + ahead)
        after.append(logsumexp(transition + behind + after[-1], 1))
    own = scores[np.arange(2000), tags].sum(dtype=float) + transition[tags[:-1], tags[1:]].sum()

    @tf.function
    def run(scores):
        with tf.GradientTape() as tape:
            tape.watch(scores)
            value = crf([scores, tags[None]])
        return value, tape.gradient(value, scores)

    value, gradient = run(tf.constant(scores[None]))
    assert value.numpy().item() == pytest.approx(own - logsumexp(before[-1]), rel=1e-5)
    shares = softmax(np.add(before, after[::-1]), 1)
    np.testing.assert_allclose(gradient[0], np.eye(TAGS)[tags] - shares, atol=1e-3)


def test_bad_inputs_are_named(crf):
    scores = np.zeros((1, 4, TAGS), "float32")
    with pytest.raises(tp.DataError, match="whole numbers from 0 to 2"):
        crf([scores, np.array([[0, 1, 2, 3]])])
    with pytest.raises(tp.DataError, match=r"Scores and Tags .* same length"):
        crf([scores, np.array([[0]])])
    with pytest.raises(tp.DataError, match="had the shapes"):
        crf([scores[..., :2], np.zeros((1, 4), int)])
    with pytest.raises(tp.DataError, match=r"mask of Scores must have the shape"):
        crf([scores, np.zeros((1, 4), int)], mask=np.ones((1, 3), bool))
    with pytest.raises(tp.DataError, match=r"same number of rows\. Received: 1 for Scores, 2 for"):
        crf([scores, np.zeros((2, 4), int)])
    with pytest.raises(tp.DataError, match="Row 0 has the probability zero"):
        marginals(crf, scores - np.inf)
    with pytest.raises(tp.DataError, match=r"of= must name one of .*upto/1"):
        viterbi(crf, scores, of="alpha")


def test_odd_masks_and_a_batch_of_empty_sentences(crf):
    scores, tags, mask = np.ones((2, 4, TAGS), "float32"), np.zeros((2, 4), int), MASK[:2, :4]
    with pytest.raises(tp.DataError, match=r"must have the shape .* Received: \(2,\)"):
        viterbi(crf, scores, mask=mask.sum(1))
    for wrong in ([None, mask], mask.tolist()):
        with pytest.raises(tp.DataError, match="mask= must be an array"):
            viterbi(crf, scores, mask=wrong)
    assert (viterbi(crf, scores, mask=mask.any(1)) >= 0).all()  # Of whole rows, as Keras may give.
    assert keras.ops.convert_to_numpy(crf([scores[:, :0], tags[:, :0]])).tolist() == [[0], [0]]
    assert viterbi(crf, scores[:, :0]).shape == (2, 0)


@pytest.mark.slow
def test_odd_batches_on_pytorch(run_on):
    test = f"{__file__}::test_odd_masks_and_a_batch_of_empty_sentences"
    run_on("torch", "-m", "pytest", "-q", "-p", "no:cacheprovider", test)


@pytest.mark.slow
def test_a_tagger_is_traced_once_and_saves_and_exports(tmp_path):
    keras.utils.set_random_seed(0)
    words, tags = (keras.Input((None,), dtype="int32") for _ in range(2))
    scores = keras.layers.Embedding(7, TAGS, mask_zero=True)(words)
    crf = tp.TPrismLayer("crf.pl", semiring="log", loss=tp.losses.NegativeLogLikelihood())
    model = keras.Model([words, tags], crf([scores, tags]))
    model.compile(keras.optimizers.Adam(0.3))
    rng = np.random.default_rng(0)
    batches = [rng.integers(7, size=(8, length)) for length in [3, 9, 1, 5, 4] * 4]
    spec = tf.TensorSpec((None, None), "int64")
    data = tf.data.Dataset.from_generator(
        lambda: (((x, x % TAGS),) for x in batches), output_signature=((spec, spec),)
    )
    traces, call = [], crf._call
    crf._call = lambda *given: traces.append(tf.is_symbolic_tensor(given[0][0])) or call(*given)
    model.fit(data.repeat(), steps_per_epoch=2, verbose=0, shuffle=False)
    first = len(traces)
    model.fit(data.repeat(), steps_per_epoch=20, verbose=0, shuffle=False)
    assert len(traces) == first
    del crf._call

    x = batches[1]
    expected = np.where(x > 0, x % TAGS, -1)
    both = keras.Model([words, tags], [model.output, viterbi(crf, scores, mask=words > 0)])
    values = np.array(model([x, x % TAGS]))
    both.save(tmp_path / "tagger.keras")
    loaded = keras.saving.load_model(tmp_path / "tagger.keras")
    assert len(loaded.weights) == len(both.weights)
    loaded.export(tmp_path / "served", verbose=False)
    served = tf.saved_model.load(tmp_path / "served")
    wider = np.int32(np.pad(x, [(0, 0), (2, 3)]))
    found, paths = served.serve([wider, wider % TAGS])
    np.testing.assert_allclose(found, values, atol=1e-5)
    np.testing.assert_array_equal(paths[:, 2:-3], expected)
    assert served.serve([wider[:, :0], wider[:, :0]])[0].numpy().tolist() == [[0]] * 8
