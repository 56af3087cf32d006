"""The paper's equations as literal float64 loops, sharing no code with the library."""

import itertools
import math
import statistics

import numpy as np


def kernel_and_gradient(name, x, y, h):
    """k(x, y) and its gradient in y."""
    r = math.dist(x, y)
    if name == "RBF":
        k = math.exp(-(r**2) / h)
        return k, 2 * (x - y) / h * k
    if name == "IMQ":
        return (1 + r**2 / h) ** -0.5, (x - y) / h * (1 + r**2 / h) ** -1.5
    if name == "Laplace":
        k = math.exp(-r / h)
        return k, (x - y) / (r * h) * k if r > 0 else 0 * x
    if name == "Matern32":
        a = math.sqrt(3) * r / h
        return (1 + a) * math.exp(-a), 3 * (x - y) / h**2 * math.exp(-a)
    a = math.sqrt(5) * r / h
    return (1 + a + a * a / 3) * math.exp(-a), 5 * (x - y) / (3 * h**2) * (1 + a) * math.exp(-a)


def bandwidth(name, rule, sources, num_particles):
    if not isinstance(rule, str):
        return rule
    if len(sources) > 128:
        sources = [sources[i * (len(sources) - 1) // 127] for i in range(128)]
    power = 2 if name in ("RBF", "IMQ") else 1
    distances = [math.dist(a, b) ** power for a, b in itertools.combinations(sources, 2)]
    if not distances or statistics.median(distances) == 0:
        return 1.0
    return statistics.median(distances) / (math.log(num_particles + 1) if rule == "median_log" else 1)


def direction(x, gradient, draws, name, rule, num_particles=None):
    """phi for every row of x, from the source rows `draws`, which may repeat."""
    h = bandwidth(name, rule, [x[r] for r in sorted(set(draws))], num_particles or len(x))
    phi = np.zeros_like(x)
    for s in range(len(x)):
        for r in draws:
            k, grad_k = kernel_and_gradient(name, x[s], x[r], h)
            phi[s] += (k * gradient[r] - grad_k) / len(draws)
    return phi


def trajectory(x, gradient_of, batches, name, rule, step_rule, lr, num_particles=None):
    """x_0, ..., x_T of Algorithms 1 and 2, given the sources of each step."""
    path, mean, square = [x], 0, 0
    for t, draws in enumerate(batches, start=1):
        phi = direction(x, gradient_of(x), draws, name, rule, num_particles)
        if step_rule == "sgd":
            move = phi
        elif step_rule == "adagrad_momentum":
            square = phi**2 if t == 1 else 0.9 * square + 0.1 * phi**2
            move = phi / (1e-6 + np.sqrt(square))
        else:
            mean, square = 0.9 * mean + 0.1 * phi, 0.999 * square + 0.001 * phi**2
            move = mean / (1 - 0.9**t) / (np.sqrt(square / (1 - 0.999**t)) + 1e-8)
        x = x - lr * move
        path.append(x)
    return path
