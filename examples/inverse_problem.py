"""An inverse problem with a costly simulator.

Heat flows out of a warmed rod through its two cold ends. From 15 noisy thermometers we want the rod's
conductivity along its length. The simulator is NumPy and SciPy code that gives its own gradient, by the
adjoint method, and `from_numpy` takes it as it is.

When every solve is costly, the count of gradients is all that matters. `WhitenedSVGD(batch_size=10)` needs a
few hundred, and tells when it is done. That is safe only for a posterior with one mode and no funnel. The
Laplace approximation is cheaper still, but a Gaussian at the mode misses the skew. The manual's results on
posteriors compare both with NUTS.

The readings are simulated, so that the truth is known, and this small solver stands in for a large one.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.linalg import solveh_banded
from scipy.optimize import approx_fprime, minimize

import bayes_svgd as bs

torch.manual_seed(0)
CELLS, NOISE = 128, 0.002
position = (np.arange(CELLS) + 0.5) / CELLS
waves = np.cos(np.pi * np.outer(position, range(6))) / np.arange(2, 8)  # log conductivity = waves @ weights
thermometers = np.arange(7, CELLS - 1, 8)
heating = np.ones(CELLS - 1)


def solve(conductivity, source):
    """u at the joints between cells, where -(conductivity u')' = source and u = 0 at both ends."""
    bands = np.stack([-conductivity[:-1], conductivity[:-1] + conductivity[1:]])
    return solveh_banded(bands * CELLS**2, source)


def slope(u):
    return np.diff(u, prepend=0, append=0) * CELLS


truth = np.exp(waves @ [0.3, -1.0, 1.2, 0.8, -1.0, 0.5])
readings = solve(truth, heating)[thermometers] + NOISE * torch.randn(len(thermometers)).numpy()


def value_and_gradient(weights):
    """Minus the log posterior under a prior of N(0, I), and its gradient: two solves."""
    conductivity = np.exp(waves @ weights)
    temperature = solve(conductivity, heating)
    misfit = np.zeros(CELLS - 1)
    misfit[thermometers] = (temperature[thermometers] - readings) / NOISE
    adjoint = solve(conductivity, misfit / NOISE)
    gradient = weights - waves.T @ (conductivity * slope(temperature) * slope(adjoint))
    return (misfit @ misfit + weights @ weights) / 2, gradient


init = torch.randn(50, 6, dtype=torch.float64)
potential, x = bs.from_numpy(value_and_gradient), init.clone().requires_grad_()
opt, calls = bs.WhitenedSVGD([x], batch_size=10), 0
while not opt.converged and calls < 5000:
    calls += opt.num_sources
    opt.zero_grad()
    potential(x[opt.batch]).sum().backward()
    opt.step()
(particles,) = opt.particles()
print(f"WhitenedSVGD: {calls} calls of the simulator; converged: {opt.converged}")

mode = minimize(value_and_gradient, np.zeros(6), jac=True)
hessian = approx_fprime(mode.x, lambda weights: value_and_gradient(weights)[1], 1e-6)
laplace_covariance, laplace_calls = np.linalg.inv(hessian + hessian.T) * 2, mode.nfev + 7
laplace = mode.x + init.numpy() @ np.linalg.cholesky(laplace_covariance).T
print(f"Laplace: {laplace_calls} calls")

panels = {
    "prior": init.numpy(),
    f"Laplace, {laplace_calls} calls": laplace,
    f"WhitenedSVGD, {calls} calls": particles.numpy(),
}
figure, row = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
for axes, (title, weights) in zip(row, panels.items(), strict=True):
    axes.plot(position, np.exp(waves @ weights.T), color="C0", alpha=0.3, lw=1)
    axes.plot(position, truth, "k--", label="truth")
    axes.set(title=title, xlabel="position along the rod")
row[0].set(ylabel="conductivity", ylim=(0, 4))
row[-1].legend()
figure.savefig("inverse-problem.png")
