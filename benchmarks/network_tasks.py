"""What the networks are trained to do. Columns are scaled to at most 1."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

from benchmarks import networks
from benchmarks.networks import layers
from benchmarks.problems import read

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def error(logits, labels):
    return logits.argmax(-1) != labels


class Task(NamedTuple):
    """The last fifth of the shuffled rows is held out, and judged by `score`, or else by `loss`."""

    model: nn.Module
    inputs: np.ndarray
    targets: np.ndarray
    steps: int
    batch: int
    loss: Callable = optax.squared_error
    score: Callable | None = None
    dtype: type = jnp.float32
    before: "Task | None" = None  # one that Adam trains the model on first
    window: None = None  # These two are as in `hard_tasks.Players`.
    momentum: None = None


def train_test_split(inputs, targets):
    """The first four fifths of the shuffled rows, and the last."""
    order = np.random.default_rng(0).permutation(len(inputs))
    parts = np.split(order, [len(order) * 4 // 5])
    return [(jnp.asarray(inputs[rows]), jnp.asarray(targets[rows])) for rows in parts]


def table(folder, name, loss="softmax"):
    X, y = read(folder, name, loss, scale_columns=True)
    return np.float32(X.toarray()), y if loss == "softmax" else np.float32(y[:, None])


def digits(folder):
    X, y = table(folder, "mnist_5k")
    return np.pad(X, ((0, 0), (0, 784 - X.shape[1]))), y


def classifier(model, data, steps, batch):
    return Task(model, *data, steps, batch, cross_entropy, error)


def next_character(folder, network, context, steps, batch):
    text = b"".join(path.read_bytes() for path in sorted(Path(folder, "papers").glob("*.txt")))
    symbols, tokens = np.unique(np.minimum(np.frombuffer(text, np.uint8), 128), return_inverse=True)
    rows = tokens[: len(tokens) // (context + 1) * (context + 1)].reshape(-1, context + 1)
    return Task(network(len(symbols)), rows[:, :-1], rows[:, 1:], steps, batch, cross_entropy)


def large_transformer(folder):
    """It has 3.6 million parameters."""
    network = functools.partial(networks.Transformer, width=384, heads=6, hidden=1536)
    return next_character(folder, network, 32, 400, 8)


def autoencoder(folder):
    X = digits(folder)[0]
    return Task(layers(64, 16, 64, 784), X, X, 2000, 32)


def ratings(_):
    """Entries of a matrix of rank 8, with unit noise."""
    random = np.random.default_rng(0)
    users, items = random.normal(size=(2, 600, 8))
    pairs = random.integers(600, size=(80_000, 2))
    stars = np.sum(users[pairs[:, 0]] * items[pairs[:, 1]], axis=1) + random.normal(size=80_000)
    return Task(networks.Factors(), pairs, np.float32(stars[:, None]), 3000, 128)


def tiny_targets(folder):
    X, rings = table(folder, "abalone", "squared")
    return Task(layers(64, 64, 1), X, 1e-4 * rings, 3000, 32)


def news(folder, words=20_000, length=64):
    """Each text's `length` rarest words, of the commonest `words`."""
    X, y = read(folder, "news20", "softmax")
    X = X[:, np.argsort(-X.getnnz(axis=0), kind="stable")[: words - 1]].sorted_indices()
    texts = (row[-length:] + 1 for row in np.split(X.indices, X.indptr[1:-1]))
    tokens = np.array([np.pad(text, (0, length - len(text))) for text in texts])
    return classifier(networks.BagOfWords(words, 20), (tokens, y), 1500, 32)


def rare_class(_):
    """One row in 500 is positive, so that most batches have none."""
    random = np.random.default_rng(0)
    X = np.float32(random.normal(size=(200_000, 10)))
    y = random.logistic(size=len(X)) < X[:, 0] + 0.7 * np.abs(X[:, 1]) - 7.5
    loss = optax.sigmoid_binary_cross_entropy
    return Task(layers(32, 1), X, np.float32(y[:, None]), 8000, 4, loss)


def picture(folder):
    """The pixels of nine digits side by side, from their places."""
    image = digits(folder)[0][::556].reshape(3, 3, 28, 28).swapaxes(1, 2).reshape(-1, 1)
    places = np.stack(np.meshgrid(*[np.linspace(-1, 1, 84, dtype=np.float32)] * 2), -1)
    return Task(networks.Siren(), places.reshape(-1, 2), image, 1500, 128)


def fine_tuning(folder):
    """First on 4,500 digits, and then on the other 500, moved a pixel to the right."""
    (X, y), model = digits(folder), layers(128, 128, 10)
    is_new = np.arange(len(y)) % 10 == 0
    before = classifier(model, (X[~is_new], y[~is_new]), 1000, 32)
    moved = np.roll(X[is_new], 1, axis=1), y[is_new]
    return classifier(model, moved, 200, 16)._replace(before=before)


def spread_error(outputs, y):
    """The continuous ranked probability score of a normal forecast."""
    scale = jnp.exp(outputs[:, 1:])
    z = (y - outputs[:, :1]) / scale
    return scale * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


def forecast(folder):
    def loss(outputs, y):
        return -norm.logpdf(y, outputs[:, :1], jnp.exp(outputs[:, 1:]))

    data = table(folder, "abalone", "squared")
    return Task(layers(64, 64, 2, activation=nn.silu), *data, 2000, 32, loss, spread_error)


FIRST = {
    "mlp-letter": lambda at: classifier(layers(128, 128, 26), table(at, "letter.scale"), 3000, 64),
    "transformer-characters": lambda at: next_character(at, networks.Transformer, 32, 800, 8),
    "autoencoder-mnist": autoencoder,
    "gru-characters": lambda at: next_character(at, networks.Gru, 16, 1000, 16),
    "tanh-raw-targets": lambda at: Task(
        layers(64, 64, 1, activation=nn.tanh), *table(at, "cpusmall_scale", "squared"), 3000, 32
    ),
    "factors-ratings": ratings,
}
SECOND = {
    "lstm-mnist": lambda at: classifier(networks.RowByRow(), digits(at), 1000, 32),
    "batchnorm-covtype": lambda at: classifier(
        networks.DeepResidual(7), table(at, "covtype_15120"), 1500, 64
    ),
    "relu-tiny-targets": tiny_targets,
    "convolution-mnist": lambda at: classifier(networks.Convolutional(), digits(at), 600, 32),
    "embeddings-news20": news,
    "rare-class": rare_class,
    "softmax-from-zero": lambda at: Task(
        layers(10, kernel_init=nn.initializers.zeros), *digits(at), 1000, 32, cross_entropy
    ),
}
THIRD = {
    "ten-layers-letter": lambda at: classifier(
        layers(*[64] * 9, 26), table(at, "letter.scale"), 3000, 64
    ),
    "mixer-mnist": lambda at: classifier(networks.Mixer(), digits(at), 600, 32),
    "bfloat16-covtype": lambda at: classifier(
        layers(128, 128, 7), table(at, "covtype_15120"), 3000, 64
    )._replace(dtype=jnp.bfloat16),
    "forecast-abalone": forecast,
    "sines-picture": picture,
    "fine-tuning-mnist": fine_tuning,
}
TASKS = FIRST | SECOND | THIRD
LARGE = {
    "large-transformer": large_transformer,
    "wide-covtype": lambda at: classifier(
        layers(512, 512, 7), table(at, "covtype_15120"), 1000, 64
    ),
}
