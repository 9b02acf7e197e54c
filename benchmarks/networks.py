"""Small Flax networks of many kinds."""

import flax.linen as nn
import jax
import jax.numpy as jnp


def layers(*widths, activation=nn.relu, **last):
    hidden = [part for width in widths[:-1] for part in (nn.Dense(width), activation)]
    return nn.Sequential([*hidden, nn.Dense(widths[-1], **last)])


class Transformer(nn.Module):
    symbols: int
    width: int = 48
    heads: int = 2
    hidden: int = 96

    @nn.compact
    def __call__(self, tokens):
        places = nn.Embed(tokens.shape[1], self.width)(jnp.arange(tokens.shape[1]))
        x, mask = nn.Embed(self.symbols, self.width)(tokens) + places, nn.make_causal_mask(tokens)
        for _ in range(2):
            x += nn.MultiHeadAttention(self.heads)(nn.LayerNorm()(x), mask=mask)
            x += layers(self.hidden, self.width, activation=nn.gelu)(nn.LayerNorm()(x))
        return nn.Dense(self.symbols)(nn.LayerNorm()(x))


class Gru(nn.Module):
    symbols: int

    @nn.compact
    def __call__(self, tokens):
        return nn.Dense(self.symbols)(nn.RNN(nn.GRUCell(64))(nn.Embed(self.symbols, 24)(tokens)))


class Factors(nn.Module):
    @nn.compact
    def __call__(self, pairs):
        start = nn.initializers.normal(0.1)
        users, items = (nn.Embed(600, 12, embedding_init=start)(pairs[:, k]) for k in range(2))
        return jnp.sum(users * items, axis=1, keepdims=True)


class RowByRow(nn.Module):
    @nn.compact
    def __call__(self, pixels):
        return nn.Dense(10)(nn.RNN(nn.OptimizedLSTMCell(32))(pixels.reshape(-1, 28, 28))[:, -1])


class DeepResidual(nn.Module):
    """It normalises by the batch at hand, which in a test is all the held-out rows."""

    classes: int

    @nn.compact
    def __call__(self, x):
        x = nn.Dense(48)(x)
        for _ in range(6):
            y = x
            for _ in range(2):
                y = nn.Dense(48)(nn.relu(nn.BatchNorm(use_running_average=False)(y)))
            x += y
        return nn.Dense(self.classes)(nn.relu(nn.BatchNorm(use_running_average=False)(x)))


class Convolutional(nn.Module):
    @nn.compact
    def __call__(self, pixels):
        x = pixels.reshape(-1, 28, 28, 1)
        for channels in (8, 16):
            x = nn.relu(nn.Conv(channels, (3, 3), 2)(x))
        return nn.Dense(10)(x.reshape(len(x), -1))


class BagOfWords(nn.Module):
    """Word 0 is padding."""

    words: int
    classes: int

    @nn.compact
    def __call__(self, tokens):
        present = (tokens > 0)[..., None]
        total = jnp.sum(present * nn.Embed(self.words, 16)(tokens), axis=1)
        return nn.Dense(self.classes)(total / jax.lax.max(present.sum(axis=1), 1))


class Siren(nn.Module):
    """Sitzmann and others, 2020. Its sines make it touchy about the rate."""

    @nn.compact
    def __call__(self, x):
        for layer in range(3):
            scale = 1 / 6 if layer == 0 else 2 / 30**2
            start = nn.initializers.variance_scaling(scale, "fan_in", "uniform")
            x = jnp.sin(30 * nn.Dense(64, kernel_init=start)(x))
        return nn.Dense(1, kernel_init=start)(x)


class Mixer(nn.Module):
    """Over patches of 7 by 7 pixels."""

    @nn.compact
    def __call__(self, pixels):
        x = nn.Dense(32)(pixels.reshape(-1, 4, 7, 4, 7).swapaxes(2, 3).reshape(-1, 16, 49))
        for _ in range(2):
            across = nn.LayerNorm()(x).swapaxes(1, 2)
            x += layers(32, 16, activation=nn.gelu)(across).swapaxes(1, 2)
            x += layers(64, 32, activation=nn.gelu)(nn.LayerNorm()(x))
        return nn.Dense(10)(x.mean(axis=1))
