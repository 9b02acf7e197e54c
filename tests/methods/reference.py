"""The papers' pseudo-code in plain NumPy. Each returns the points queried and the outputs."""

import numpy as np
import scipy.linalg
import scipy.optimize


class Space:
    """ψ = l1·‖x‖₁ on the ball ‖x − center‖ ≤ radius, in the norm of the diagonal B."""

    def __init__(self, center, radius, l1=0.0, B=1.0):
        self.center, self.radius, self.l1, self.B = center, radius, l1, B

    def norm(self, x):
        return np.sqrt(np.sum(self.B * x**2))

    def dual(self, g):
        return np.sqrt(np.sum(g**2 / self.B))

    def prox(self, x, g, M):
        def point(multiplier):
            z = self.B * (M * x + multiplier * self.center) - g
            return np.sign(z) * np.maximum(np.abs(z) - self.l1, 0) / (self.B * (M + multiplier))

        def excess(multiplier):
            return self.norm(point(multiplier) - self.center) - self.radius

        if excess(1e-100) <= 0:
            return point(1e-100)
        return point(scipy.optimize.brentq(excess, 1e-100, 1e6, xtol=1e-15, maxiter=999))

    def adagrad(self, M, omega, x, x_next, g, g_next):
        return np.sqrt(M**2 + self.dual(g_next - g) ** 2 / omega)

    def balance(self, M, omega, x, x_next, g, g_next):
        half = self.norm(x_next - x) ** 2 / 2
        return M + max((g_next - g) @ (x_next - x) - M * half, 0) / (omega + half)


class Queries:
    """The stochastic oracle: each call uses the next sample, and notes the point."""

    def __init__(self, grad, samples):
        self.grad, self.samples, self.points = grad, iter(samples), []

    def __call__(self, x, center=None):
        rows = next(self.samples)
        self.points.append(x)
        if center is None:
            return self.grad(x, rows)
        return self.grad(x, rows) - self.grad(center, rows) + self.grad(center)


def uni_sgd(oracle, space, rule, x, M, N, D):
    g, iterates = oracle(x), []
    for _ in range(N):
        x_next = space.prox(x, g, M)
        g_next = oracle(x_next)
        M = rule(M, D**2, x, x_next, g, g_next)
        x, g = x_next, g_next
        iterates.append(x)
    return np.mean(iterates, axis=0), x, M


def uni_fast_sgd(oracle, space, rule, x, iterations, D):
    v, M, A = x, 0, 0
    for k in range(iterations):
        a = (k + 1) / 2
        A_next = A + a
        y = A / A_next * x + a / A_next * v
        g_y = oracle(y)
        v = space.prox(v, g_y, M / a)
        x = A / A_next * x + a / A_next * v
        g_x = oracle(x)
        M = a**2 / A_next * rule(A_next / a**2 * M, a**2 / A_next**2 * D**2, y, x, g_y, g_x)
        A = A_next
    return x


def uni_svrg(oracle, space, rule, x, epochs, D):
    center, M = x, 0
    for t in range(epochs):
        corrected = lambda x, center=center: oracle(x, center)  # noqa: E731
        center, x, M = uni_sgd(corrected, space, rule, x, M, 2 ** (t + 1), D)
    return center


def uni_fast_svrg(oracle, space, rule, x, epochs, N, D, initial_full_step):
    center = space.prox(x, oracle(x, x), 0) if initial_full_step else x
    v, M, A = x, 0, 1 / N
    for _ in range(epochs):
        a = np.sqrt(A)
        A_next = A + a
        x = A / A_next * center + a / A_next * v
        G, iterates = oracle(x, center), []
        for _ in range(N):
            v = space.prox(v, G, M / a)
            x_next = A / A_next * center + a / A_next * v
            G_next = oracle(x_next, center)
            omega = a**2 / A_next**2 * D**2
            M = a**2 / A_next * rule(A_next / a**2 * M, omega, x, x_next, G, G_next)
            x, G = x_next, G_next
            iterates.append(x)
        center, A = np.mean(iterates, axis=0), A_next
    return center


def usfgm(oracle, space, x, iterations, D, f=None):
    """Algorithm 5.1 of the second paper; with `f`, the form of its Theorem D.1."""
    v, H, A = x, 0, 0
    for k in range(iterations):
        a = k + 1
        y = (A * x + a * v) / (A + a)
        g_y = oracle(y)
        v_next = space.prox(v, g_y, H / a)
        x = (A * x + a * v_next) / (A + a)
        g_x, r, A = oracle(x), space.norm(v_next - v), A + a
        beta = (g_x - g_y) @ (x - y) if f is None else f(x) - f(y) - g_y @ (x - y)
        H += max(A * beta - H * r**2 / 2, 0) / (D**2 + r**2 / 2)
        v = v_next
    return x


def ugm(f, grad, space, x, iterations, D):
    """The iterates x₁…, the best of them, and its certified gap."""
    H, points = 0, [x]
    for _ in range(iterations):
        g = grad(x)
        x_next = space.prox(x, g, H)
        r, beta = space.norm(x_next - x), f(x_next) - f(x) - g @ (x_next - x)
        H += max(beta - H * r**2 / 2, 0) / (D**2 + r**2 / 2)
        x = x_next
        points.append(x)
    best = min(points[1:], key=lambda x: f(x) + space.l1 * np.abs(x).sum())
    lowest = space.prox(space.center, np.mean([grad(x) for x in points[:-1]], axis=0), 0)
    bound = np.mean([f(x) + grad(x) @ (lowest - x) for x in points[:-1]])
    gap = f(best) - bound + space.l1 * (np.abs(best).sum() - np.abs(lowest).sum())
    return np.array(points[1:]), best, gap


def project_on_ball(z, radius, A=1.0):
    """In the norm of the diagonal A."""
    if np.linalg.norm(z) <= radius:
        return z
    excess = lambda m: np.linalg.norm(A * z / (A + m)) - radius  # noqa: E731
    return A * z / (A + scipy.optimize.brentq(excess, 0, 1e9, xtol=1e-15, maxiter=999))


def adangd(grad, x, T, D, k, base, radius=None, H=None):
    """Algorithm 2, its two other bases, and with `H` Algorithm 3."""
    Q, total, first, points, weights = 0, 0, x, [], []
    for _ in range(T):
        g = grad(x)
        norm = np.linalg.norm(g, np.inf if base == "entropy" else 2)
        points.append(x)
        weights.append(norm**-k)
        g_hat = g / norm**k
        if H is not None:
            Q += norm**-k
            x = project_on_ball(x - g_hat / (H * Q), radius)
        elif base == "norm":
            Q += norm ** (-2 * (k - 1))
            x = project_on_ball(x - D / np.sqrt(2 * Q) * g_hat, radius)
        elif base == "diagonal":
            Q += g_hat**2
            x = project_on_ball(x - D / np.sqrt(2 * Q) * g_hat, radius, np.sqrt(Q))
        else:
            Q, total = Q + norm ** (-2 * (k - 1)), total + g_hat
            x = first * np.exp(-D / np.sqrt(2 * Q) * total)
            x /= x.sum()
    return np.array([*points[1:], x]), np.average(points, axis=0, weights=weights)


def saga(grad, x, size):
    """The estimator, as a function of the point and the rows."""
    table = np.array([grad(x, [i]) for i in range(size)])

    def estimate(x, rows):
        g = grad(x, rows) - table[rows].mean(axis=0) + table.mean(axis=0)
        for i in rows:
            table[i] = grad(x, [i])
        return g

    return estimate


def lsvrg(grad, x, coins):
    center, coins = [x], iter(coins)

    def estimate(x, rows):
        g = grad(x, rows) - grad(center[0], rows) + grad(center[0])
        center[0] = x if next(coins) else center[0]
        return g

    return estimate


def adagrad(estimate, x, samples, rate, diagonal, radius):
    G, points = 0, [x]
    for rows in samples:
        g = estimate(x, rows)
        G = G + (g**2 if diagonal else g @ g)
        x = project_on_ball(x - rate * g / np.sqrt(G), radius, np.sqrt(G))
        points.append(x)
    return np.array(points[1:]), np.mean(points, axis=0)


def adaptive_estimate(draw, budget, m0):
    i, drawn = 0, []
    while len(drawn) < budget:
        drawn += [draw() for _ in range(min(2**i, budget - len(drawn)))]
        if np.linalg.norm(np.mean(drawn, axis=0)) > 3 * m0 / np.sqrt(len(drawn)):
            break
        i += 1
    return np.mean(drawn, axis=0), len(drawn)


def lazy_sgd(grad, rows, x, T, m0, rate, p, radius, weighting):
    t, rows, points, weights = 0, iter(rows), [], []
    while t < T:
        g, n = adaptive_estimate(lambda x=x: grad(x, [next(rows)]), T - t, m0)
        t += n
        points.append(x)
        weights.append(n if weighting == "count" else 1 / (g @ g))
        x = project_on_ball(x - rate / sum(weights) ** p * weights[-1] * g, radius)
    return np.array([*points[1:], x]), np.average(points, axis=0, weights=weights)


def scsg_stage(grad, start, block, batches, step):
    mean, x = grad(start, block), start
    for rows in batches:
        x = step(x, grad(x, rows) - grad(start, rows) + mean)
    return x


class AdamMoments:
    """Of one leaf. `v` is the mean square of the gradient in the basis of `rotation`."""

    def __init__(self, shape):
        self.shape, self.v, self.rotation = shape, None, np.eye(int(np.prod(shape)))

    def update(self, k, g, share, size, floor):
        h = self.rotation.T @ g
        if self.v is None:
            self.v = np.maximum(h**2, np.mean(h**2))
        else:
            self.v = self.v + share * (h**2 + floor - self.v)
        return h


class SoapMoments(AdamMoments):
    """With the rotation as one Kronecker product. `blocks` has each axis's block size, or 1."""

    def __init__(self, shape, blocks):
        super().__init__(shape)
        self.blocks, self.covariances = blocks, [np.zeros((side, side)) for side in shape]

    def update(self, k, g, share, size, floor):
        if k % 2 ** int(np.log2(np.clip(k // 8, 16, 128))) == 0:
            old, self.rotation = self.rotation, np.eye(1)
            for C, m in zip(self.covariances, self.blocks, strict=True):
                parts = (np.linalg.eigh(C[i : i + m, i : i + m])[1] for i in range(0, len(C), m))
                self.rotation = np.kron(self.rotation, scipy.linalg.block_diag(*parts))
            self.v = (self.rotation.T @ old) ** 2 @ self.v
        for axis, C in enumerate(self.covariances):
            G = np.moveaxis(g.reshape(self.shape), axis, 0).reshape(len(C), -1) / size
            C += share * (G @ G.T - C)
        return super().update(k, g, share, size, floor)


def network_method(grad, start, moments, steps, decay=0.0, l1=0.0, window=np.inf):
    """`uni_adam` or `uni_soap`, by the `moments` of each leaf, from their files' descriptions.

    `grad` works on one vector of all the entries. Returns the queries and x.
    """
    fan_in = np.array([np.prod(leaf.shape[:-1]) for leaf in start])
    r = np.array([0.6 * leaf.std() for leaf in start])
    r = np.where(r > 0, r, 0.02 * np.array([1 + abs(leaf.flat[0]) for leaf in start]) / fan_in**0.5)
    ends = np.cumsum([leaf.size for leaf in start])
    leaves = [slice(end - leaf.size, end) for end, leaf in zip(ends, start, strict=True)]
    x = y = anchor = np.concatenate([leaf.ravel() for leaf in start])
    z, norms, lead, sign, queries = x.copy(), 0.0, float(np.float32(0.6)), 1, []
    first, probe = (
        np.linalg.norm(grad(y, 1)),
        2 * np.random.RandomState(0).randint(2, size=len(x)) - 1,
    )
    for k in range(1, steps + 1):
        g = grad(y, k)
        share = max(4 / (k + 3), 1 / window, 0.15 * (k <= 300 and 9 * g @ g < norms))
        g = g * min(1, max(5 * norms**0.5, first) / np.linalg.norm(g))
        norms += share * (g @ g - norms)
        for j, (at, own) in enumerate(zip(leaves, moments, strict=True)):
            h = own.update(k, g[at], share, norms**0.5, 1e-10 * norms / len(x))
            if k % min(max(k // 30, 1), 8) == 0:
                squares = (own.rotation.T @ (z - anchor)[at]) ** 2
                r[j] = max(r[j], np.average(squares, weights=np.sqrt(own.v)) ** 0.5)
            rate = 1.15 * r[j] * k**0.5 / (k + 30)
            step = rate / np.maximum(np.sqrt(own.v), l1)
            z[at] -= rate * decay * z[at] + own.rotation @ (step * h)
            z[at] = np.sign(z[at]) * np.maximum(np.abs(z[at]) - step * l1, 0)
        share = max(3 / (k + 2), 1 / window)
        x = x + share * (z - x)
        has_reversed, sign = np.sign(probe @ g) != sign, np.sign(probe @ g)
        lead *= np.exp((0.6 - has_reversed) / (20 + min(k, window) / 20))
        lead = float(np.float32(min(max(lead, share), 0.6)))  # The state keeps it in float32.
        queries.append(y := x + lead * (z - x))
    return np.array(queries), x
