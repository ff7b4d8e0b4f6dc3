"""The lazy optimizers on TensorFlow, against a NumPy oracle."""

import re

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_tprism.optimizers import LazyAdagrad, LazyAdam, LazyLossScaleOptimizer, mark_as_table
from keras_tprism.runtime.backend import memory, rows_tensorflow

pytestmark = pytest.mark.skipif(
    keras.backend.backend() != "tensorflow", reason="needs row-sparse gradients"
)

ROWS = 11
RULES = {
    "adam": lambda **options: LazyAdam(0.1, **options),
    "adagrad": lambda **options: LazyAdagrad(0.1, 0.01, **options),
    "rowwise": lambda **options: LazyAdagrad(0.1, 0.01, rowwise=True, **options),
}
# Duplicates, the first and last rows, rows that rest and return, and a row never looked up.
LOOKUPS = [[10, 0, 3, 3, 10, 3], [4, 4, 4, 4, 4, 4], [0, 1, 2, 3, 5, 10]]
both_modes = pytest.mark.parametrize("jit", [False, True], ids=["graph", "xla"])


def oracle(rule, table, steps, weight_decay=0.0, **clipping):
    table = table.astype(np.float64)
    first, second = np.zeros_like(table), np.full_like(table, 0 if rule == "adam" else 0.01)
    for t, (ids, values) in enumerate(steps, 1):
        gradient = np.zeros_like(table)
        np.add.at(gradient, ids, values)
        if bound := clipping.get("clipnorm") or clipping.get("global_clipnorm"):
            gradient *= min(1, bound / np.linalg.norm(gradient))
        if bound := clipping.get("clipvalue"):
            gradient = gradient.clip(-bound, bound)
        for row in set(ids):
            g = gradient[row]
            table[row] *= 1 - 0.1 * weight_decay
            if rule == "adam":
                first[row] = 0.9 * first[row] + 0.1 * g
                second[row] = 0.999 * second[row] + 0.001 * g**2
                rate = 0.1 * np.sqrt(1 - 0.999**t) / (1 - 0.9**t)
                table[row] -= rate * first[row] / (np.sqrt(second[row]) + 1e-7)
            else:
                second[row] += np.mean(g**2) if rule == "rowwise" else g**2
                table[row] -= 0.1 * g / np.sqrt(second[row])
    return table


def problem(row_shape=(4,)):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(ROWS, *row_shape)).astype("float32")
    return table, [(ids, rng.normal(size=(6, *row_shape)).astype("float32")) for ids in LOOKUPS]


def step_function(optimizer, table, jit):
    """A step whose gradient is `values` at `ids`, by way of two gathers."""
    optimizer.build([table])

    @tf.function(jit_compile=jit, autograph=False)
    def step(ids, values):
        with tf.GradientTape() as tape:
            rows = [keras.ops.take(table, part, axis=0) for part in (ids[:2], ids[2:])]
            loss = optimizer.scale_loss(tf.reduce_sum(tf.concat(rows, 0) * values))
        optimizer.apply(tape.gradient(loss, [table]), [table])

    return step


def run(optimizer, start, steps, jit):
    table = mark_as_table(keras.Variable(start))
    step = step_function(optimizer, table, jit)
    for ids, values in steps:
        step(tf.constant(ids, tf.int32), tf.constant(values))
    return table.numpy()


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-5)


@both_modes
@pytest.mark.parametrize("row_shape", [(), (2, 3)], ids=str)
@pytest.mark.parametrize("rule", RULES)
def test_matches_the_oracle_at_any_rank(rule, row_shape, jit):
    start, steps = problem(row_shape)
    result = run(RULES[rule](), start, steps, jit)
    assert_close(result, oracle(rule, start, steps))
    np.testing.assert_array_equal(result[6:10], start[6:10])


@both_modes
@pytest.mark.parametrize(
    ("rule", "clipping"),
    [("adam", "clipnorm"), ("adagrad", "global_clipnorm"), ("rowwise", "clipvalue")],
)
def test_clips_the_summed_gradient_and_decays_only_its_rows(rule, clipping, jit):
    start, steps = problem()
    options = {clipping: 0.7, "weight_decay": 0.3}
    result = run(RULES[rule](**options), start, steps, jit)
    assert_close(result, oracle(rule, start, steps, **options))


@both_modes
@pytest.mark.parametrize("scaler", [keras.optimizers.LossScaleOptimizer, LazyLossScaleOptimizer])
def test_dynamic_loss_scaling_skips_an_overflow(scaler, jit):
    start, steps = problem()
    overflow = (LOOKUPS[0], np.full((6, 4), 1e38, "float32"))
    result = run(scaler(RULES["adam"]()), start, [steps[0], overflow, *steps[1:]], jit)
    assert_close(result, oracle("adam", start, steps))


@pytest.fixture
def large_tables(monkeypatch):
    """Every table counts as large. A block has two rows, and XLA adds two repeats at a time."""
    monkeypatch.setattr(memory, "CACHED_ENTRIES", 0)
    monkeypatch.setattr(rows_tensorflow, "_BLOCK_ENTRIES", 8)
    monkeypatch.setattr(rows_tensorflow, "_REPEATS_A_ROUND", 2)


@pytest.mark.parametrize("rule", RULES)
def test_blocks_keep_their_place_among_the_steps_of_one_trace(rule, large_tables):
    start, steps = problem()
    steps = [steps[0], ([], np.zeros((0, 4), "float32")), steps[2]]
    table, optimizer = mark_as_table(keras.Variable(start)), RULES[rule](weight_decay=0.3)
    optimizer.build([table])

    @tf.function(autograph=False)
    def all_steps():
        seen = []
        for ids, values in steps:
            rows = tf.IndexedSlices(tf.constant(values), tf.constant(ids, tf.int64))
            optimizer.apply([rows], [table])
            seen.append(tf.gather(table.value, tf.range(ROWS)))
        return seen

    for n, seen in enumerate(all_steps(), 1):
        assert_close(seen, oracle(rule, start, steps[:n], weight_decay=0.3))
    assert "SegmentSum" in str(all_steps.get_concrete_function().graph.as_graph_def().library)


@pytest.mark.parametrize("rule", RULES)
def test_blocks_sum_a_row_that_is_looked_up_more_often_than_a_block_holds(rule, large_tables):
    start, random = problem()[0], np.random.default_rng(5)
    lookups = [[3] * 9, [1, 3, 3, 3, 3, 3, 0, 1], random.integers(ROWS, size=40).tolist(), [2]]
    steps = [(ids, random.normal(size=(len(ids), 4)).astype("float32")) for ids in lookups]
    assert_close(run(RULES[rule](), start, steps, jit=False), oracle(rule, start, steps))


@pytest.mark.parametrize(
    ("rule", "row_shape", "options"),
    [
        ("adam", (), {"weight_decay": 0.3}),
        ("adagrad", (2, 3), {"clipnorm": 2}),
        ("rowwise", (4,), {}),
    ],
)
def test_xla_adds_any_number_of_repeats_in_place(rule, row_shape, options, large_tables):
    start, random = problem(row_shape)[0], np.random.default_rng(5)
    lookups = [range(10), [3] * 10, [0] * 5 + [10] * 5, *random.integers(ROWS, size=(9, 10))]
    steps = [(list(x), random.normal(size=(len(x), *row_shape)).astype("float32")) for x in lookups]
    result = run(RULES[rule](**options), start, steps, jit=True)
    assert_close(result, oracle(rule, start, steps, **options))


@pytest.mark.parametrize("dtype", ["int32", "int64"])
def test_xla_finds_the_first_mention_of_ids_that_share_a_slot(dtype):
    slots, random = 50 * rows_tensorflow._SLOTS_AN_ID + 1, np.random.default_rng(0)
    firsts = tf.function(rows_tensorflow._first_mentions, jit_compile=True, autograph=False)
    crowded = random.integers(9, size=50) * slots + random.integers(2, size=50)
    for ids in crowded, np.arange(50)[::-1] * slots, np.full(50, np.iinfo(dtype).max):
        assert firsts(ids.astype(dtype)).numpy().tolist() == [list(ids).index(x) for x in ids]


@pytest.mark.parametrize("options", [{}, {"clipnorm": 2}], ids=str)
def test_xla_leaves_alone_the_unused_rows_of_a_table_that_is_shorter_than_the_batch(options):
    start, random = problem()[0], np.random.default_rng(5)
    lookups = [random.choice(used, 30).tolist() for used in ([0, 3, 10], [4], [3, 9])]
    steps = [(ids, random.normal(size=(30, 4)).astype("float32")) for ids in lookups]
    result = run(RULES["adam"](weight_decay=0.3, **options), start, steps, jit=True)
    assert_close(result, oracle("adam", start, steps, weight_decay=0.3, **options))


def test_xla_takes_batches_whose_size_the_trace_leaves_open(large_tables):
    start, steps = problem()
    steps = [*steps, ([], np.zeros((0, 4), "float32")), ([7] * 15, np.ones((15, 4), "float32"))]
    table = mark_as_table(keras.Variable(start))
    step = step_function(RULES["adagrad"](), table, jit=True)
    step = step.get_concrete_function(tf.TensorSpec([None], tf.int32), tf.TensorSpec([None, 4]))
    for ids, values in steps:
        step(tf.constant(ids, tf.int32), tf.constant(values))
    assert_close(table.numpy(), oracle("adagrad", start, steps))


@both_modes
def test_a_large_table_under_dynamic_loss_scaling(jit, large_tables):
    start, steps = problem()
    result = run(LazyLossScaleOptimizer(RULES["adam"]()), start, steps, jit)
    assert_close(result, oracle("adam", start, steps))


def test_fixed_loss_scaling():
    start, steps = problem()
    result = run(RULES["adagrad"](loss_scale_factor=64.0), start, steps, jit=False)
    assert_close(result, oracle("adagrad", start, steps))


def test_gradient_accumulation_stays_lazy():
    start, steps = problem()
    twice = [step for step in steps for _ in range(2)]
    result = run(RULES["adam"](gradient_accumulation_steps=2), start, twice, jit=False)
    assert_close(result, oracle("adam", start, steps))


@both_modes
def test_an_empty_lookup_changes_nothing(jit):
    start, _ = problem()
    result = run(RULES["adam"](), start, [([], np.zeros((0, 4), "float32"))], jit)
    np.testing.assert_array_equal(result, start)


@pytest.mark.parametrize("rule", RULES)
def test_no_step_computes_a_tensor_as_long_as_the_table(rule):
    table = mark_as_table(keras.Variable(problem()[0]))
    optimizer = LazyLossScaleOptimizer(RULES[rule](global_clipnorm=1.0, weight_decay=0.1))
    step = step_function(optimizer, table, jit=False)
    graph = step.get_concrete_function(tf.constant(LOOKUPS[0]), tf.zeros((6, 4))).graph
    makers = {
        op.type
        for each in (graph, *(function.graph for function in graph._functions.values()))
        for op in each.get_operations()
        if any(output.shape.rank and output.shape[0] == ROWS for output in op.outputs)
    }
    assert makers <= {"ReadVariableOp"}


@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1, "global_clipnorm": 1.0}], ids=str)
@pytest.mark.parametrize(
    ("lazy", "stock", "arguments"),
    [
        (LazyAdam, keras.optimizers.Adam, {}),
        (LazyAdam, keras.optimizers.Adam, {"amsgrad": True, "beta_2": 0.5}),
        (LazyAdagrad, keras.optimizers.Adagrad, {"initial_accumulator_value": 0.1, "epsilon": 0.5}),
    ],
)
def test_dense_gradients_are_treated_as_keras_does(lazy, stock, arguments, options):
    results = []
    for optimizer in (kind(0.1, **arguments, **options) for kind in (lazy, stock)):
        rng = np.random.default_rng(0)
        weights = [keras.Variable(np.ones(shape, "float32")) for shape in ((), (3,), (3, 2))]
        optimizer.exclude_from_weight_decay([weights[1]])
        for scale in (1.0, 0.0, 0.1):
            gradients = [tf.constant(scale * rng.normal(size=w.shape), "float32") for w in weights]
            optimizer.apply(gradients, weights)
        results.append(np.concatenate([weight.numpy().ravel() for weight in weights]))
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_adagrad_moves_tiny_embeddings_by_default():
    start = np.full((ROWS, 4), 1e-3, "float32")
    result = run(LazyAdagrad(0.1), start, [([0, 1, 2], np.full((3, 4), 2e-9, "float32"))], False)
    assert (start - result)[:3].min() > 0.09


def embedding_model(optimizer, dtype=None, **options):
    keras.utils.set_random_seed(0)
    layers = [keras.layers.Embedding(ROWS, 4, dtype=dtype), keras.layers.Flatten()]
    model = keras.Sequential([keras.Input((2,), dtype="int32"), *layers, keras.layers.Dense(1)])
    model.compile(optimizer, "mse", **options)
    return model


def fit(model):
    ids = np.random.default_rng(0).integers(0, ROWS - 1, (22, 2))
    model.fit(ids, ids[:, :1] / ROWS, batch_size=8, shuffle=False, verbose=0)
    return np.concatenate([weight.ravel() for weight in model.get_weights()])


@pytest.mark.parametrize("rule", RULES)
def test_a_loaded_model_resumes_bit_for_bit(rule, tmp_path):
    model = embedding_model(RULES[rule](), jit_compile=False)
    fit(model)
    model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    assert loaded.optimizer.get_config() == pytest.approx(model.optimizer.get_config())
    np.testing.assert_array_equal(fit(loaded), fit(model))


def test_xla_with_steps_per_execution_and_a_short_last_batch():
    plain = fit(embedding_model(RULES["adagrad"](), jit_compile=False))
    fast = fit(embedding_model(RULES["adagrad"](), jit_compile=True, steps_per_execution=2))
    assert_close(fast, plain)


def test_mixed_precision():
    plain = fit(embedding_model(RULES["adagrad"]()))
    optimizer = LazyLossScaleOptimizer(RULES["adagrad"](), initial_scale=128.0)
    np.testing.assert_allclose(fit(embedding_model(optimizer, "mixed_float16")), plain, atol=5e-3)


def test_rowwise_keeps_one_accumulator_a_row_of_tables_only():
    model = embedding_model(RULES["rowwise"]())
    model.optimizer.build(model.trainable_weights)
    assert [tuple(v.shape) for v in model.optimizer.variables[2:]] == [(ROWS, 1), (8, 1), (1,)]


def test_rowwise_warns_when_there_is_no_table():
    with pytest.warns(UserWarning, match="mark_as_table"):
        LazyAdagrad(rowwise=True).build([keras.Variable(np.ones((3, 2)))])


@pytest.mark.parametrize(
    "make",
    [
        lambda: LazyAdam(beta_1=1.0),
        lambda: LazyAdam(epsilon=0.0),
        lambda: LazyAdagrad(initial_accumulator_value=-1.0),
        lambda: LazyAdagrad(epsilon=0.0),
        lambda: mark_as_table(keras.Variable(1.0)),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ValueError, match="Received"):
        make()


@both_modes
@pytest.mark.parametrize("options", [{}, {"use_ema": True, "gradient_accumulation_steps": 2}])
@pytest.mark.parametrize("rule", RULES)
def test_the_fit_that_makes_the_state_traces_its_step_once(rule, options, jit):
    traces = []

    class Counted(keras.Sequential):
        def train_step(self, data):
            traces.append(data)
            return super().train_step(data)

    model = Counted([keras.Input((), dtype="int32"), keras.layers.Embedding(ROWS, 1)])
    model.compile(RULES[rule](**options), "mse", jit_compile=jit)
    model.fit(np.arange(8), np.ones((8, 1)), batch_size=2, verbose=0)
    assert len(traces) == 1 and int(model.optimizer.iterations) == (2 if options else 4)


@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
@pytest.mark.parametrize("rule", RULES)
def test_xla_does_not_copy_the_table(rule, large, request):
    if large:
        request.getfixturevalue("large_tables")
    table = mark_as_table(keras.Variable(problem()[0]))
    step = step_function(RULES[rule](global_clipnorm=1.0, weight_decay=0.1), table, jit=True)
    compiled = step.experimental_get_compiler_ir(tf.constant(LOOKUPS[0]), tf.zeros((6, 4)))
    text = compiled(stage="optimized_hlo")
    assert not re.search(rf"\[{ROWS},\S* copy\(", text)
    assert (" while(" in text) == large
