"""The papers' pseudo-code in plain NumPy. Each returns the points queried and the outputs."""

import numpy as np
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


def uni_adam(grad, start, steps, decay=0.0, l1=0.0):
    """From its docstring and constants, on a list of vectors. Returns the queries and x."""
    spreads = np.array([leaf.std() for leaf in start])
    varied = np.sort(spreads[spreads > 0])
    r = 0.6 * np.maximum(spreads, 0.3 * varied[(len(varied) - 1) // 2])
    leaf = np.repeat(np.arange(len(start)), [len(part) for part in start])
    x = z = y = anchor = np.concatenate(start)
    v, norms, queries = 0 * x, 0.0, []
    first = np.linalg.norm(grad(y, 1))
    for k in range(1, steps + 1):
        g = grad(y, k)
        g = g * min(1, max(5 * norms**0.5, first) / np.linalg.norm(g))
        norms += 4 / (k + 3) * (g @ g - norms)
        v += 4 / (k + 3) * (g**2 + 1e-10 * norms / len(x) - v)
        if k % min(max(k // 30, 1), 8) == 0:
            weights = np.sqrt(v)
            squares = np.bincount(leaf, weights * (z - anchor) ** 2) / np.bincount(leaf, weights)
            r = np.maximum(r, np.sqrt(squares))
        rate = 1.3 * r[leaf] * k**0.5 / (k + 30)
        step = rate / np.maximum(np.sqrt(v), l1)
        z = z - rate * decay * z - step * g
        z = np.sign(z) * np.maximum(np.abs(z) - step * l1, 0)
        x = x + 3 / (k + 2) * (z - x)
        queries.append(y := 0.7 * x + 0.3 * z)
    return np.array(queries), x
