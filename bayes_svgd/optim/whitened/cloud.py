"""Particles and gradients in coordinates whitened by the particles' own covariance."""

import math

import torch
from torch import Tensor


class DegenerateCloudError(ValueError):
    """The particles lie in a plane, so their covariance has no inverse."""


class Cloud:
    """With m the mean of `[n, d]` positions x and L L^T their covariance:

    Attributes:
        z: L^-1 (x - m), `[n, d]`, of mean 0 and covariance I.
        g: L^T grad F, `[n, d]`, the gradients with respect to z.
        hessian: H = mean(g z^T), the least-squares slope of g on z. Under the target it is I.
        eigenvalues, eigenvectors: of sym(H).
        misfit: the largest violation of mean(g) = 0 and sym(H) = I, the linear kernel's Stein identities.
        unresolved: whether the cloud is only a few roundings wide in some direction.
    """

    def __init__(self, positions: Tensor, gradients: Tensor, rounding: float) -> None:
        self.positions, self.gradients = positions, gradients
        self.n, self.d = positions.shape
        centre = positions.mean(0)
        centred = positions - centre
        # QR keeps the digits that forming the covariance would square away.
        self.factor = torch.linalg.qr(centred / math.sqrt(self.n), mode="r").R  # L^T
        self.sd = self.factor.norm(dim=0)
        widths = self.factor.diagonal().abs()
        flat = (widths <= 1e-14 * self.sd).nonzero().flatten().tolist()
        if flat:
            raise DegenerateCloudError(
                f"The particles cannot be whitened: coordinates {flat[:10]} are constant across them, or "
                "follow from earlier coordinates. Start every coordinate at independent random values."
            )
        self.unresolved = bool((widths < max(8 * rounding, 1e-12) * (centre.abs() + self.sd)).any())
        self.z = self.whiten(centred)
        self.g = self.whiten_gradients(gradients)
        self.mean_gradient = self.g.mean(0)
        self.hessian = self.g.T @ self.z / self.n
        self.eigenvalues, self.eigenvectors = torch.linalg.eigh((self.hessian + self.hessian.T) / 2)
        errors = torch.cat([self.mean_gradient @ self.eigenvectors, self.eigenvalues - 1])
        self.misfit = float(errors.abs().max())

    def whiten(self, moves: Tensor) -> Tensor:
        """Rows that are differences of x, as differences of z."""
        return torch.linalg.solve_triangular(self.factor, moves, upper=True, left=False)

    def unwhiten(self, moves: Tensor) -> Tensor:
        return moves @ self.factor

    def whiten_gradients(self, gradients: Tensor) -> Tensor:
        return gradients @ self.factor.T

    def unwhiten_gradients(self, gradients: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, gradients, upper=False, left=False)

    def without_rotation(self, field: Tensor) -> Tensor:
        """An `[n, d]` field less the part of it that turns the cloud about its mean.

        A rotation changes neither mean nor covariance. Its d (d - 1) / 2 angles would only fit the
        particles' own noise, and would take hundreds of steps to settle.
        """
        slope = self.z.T @ field / self.n
        return field - self.z @ ((slope - slope.T) / 2)
