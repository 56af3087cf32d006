"""The numbers that the sampler moves for each continuous latent site of a Pyro model."""

import torch
from torch import Tensor

from bayes_svgd._core.supports import is_real, onto
from bayes_svgd.inference.adapters.pyro_density import Site
from bayes_svgd.inference.adapters.pyro_supports import Supports
from bayes_svgd.inference.adapters.pyro_trace import Sites, batch_shape, is_discrete, is_imputed
from bayes_svgd.inference.target import Named


class Coordinates:
    """Most sites are parameters as they are, with their support as a constraint. Two kinds are held in the
    unconstrained space: a site whose bounds move with others, as those of Uniform(0, theta) do, and the site
    of `obs_mask=`, of which only the missing entries are unknown.

    Attributes:
        constraints: of the parameters that have one.
        derived: the sites with moving bounds, which follow from their parameter.
    """

    def __init__(self, sites: Sites, supports: Supports) -> None:
        self._supports = supports
        latent = [name for name, site in sites.items() if not (site["is_observed"] or is_discrete(site))]
        self._missing = {
            name: torch.as_tensor(sites[name]["mask"]).expand(batch_shape(sites[name]))
            for name in latent
            if is_imputed(name, sites)
        }
        self._free = {name for name in latent if name in supports.moving or name in self._missing}
        bounded = {name: support for name in latent if not is_real(support := supports.of(sites[name]))}
        self._names = {
            name: name + "_unconstrained" * (name in self._free & bounded.keys()) for name in latent
        }
        self.constraints = {name: support for name, support in bounded.items() if name not in self._free}
        self.derived = (self._free & bounded.keys()) - self._missing.keys()
        self._empty = {held: value for held, value in self._all_of(sites).items() if not value.numel()}

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def point(self, sites: Sites) -> Named:
        """The parameters that give this trace."""
        return {held: value for held, value in self._all_of(sites).items() if value.numel()}

    def _all_of(self, sites: Sites) -> Named:
        point = {}
        for name, held in self._names.items():
            value = sites[name]["value"]
            value = onto(self._supports.of(sites[name])).inv(value) if name in self._free else value
            point[held] = value[self._missing[name]] if name in self._missing else value
        return point

    def value(self, site: Site, point: Named) -> Tensor:
        if site["name"] in self._free:
            return onto(self._supports.of(site))(self._unconstrained(site["name"], point))
        self._supports.check_unmoved(site)
        return self._held(site["name"], point)

    def with_jacobian(self, scores: Tensor, site: Site, point: Named) -> Tensor:
        """The site's log densities, as densities of its parameter."""
        if (name := site["name"]) not in self._free:
            return scores
        transform = onto(self._supports.of(site))
        free = self._unconstrained(name, point).expand(transform.inverse_shape(site["value"].shape))
        terms = transform.log_abs_det_jacobian(free, site["value"])
        if joined := len(site["fn"].event_shape) - transform.codomain.event_dim:
            terms = terms.flatten(-joined).sum(-1)
        return scores + (terms.where(self._missing[name], 0) if name in self._missing else terms)

    def _held(self, name: str, point: Named) -> Tensor:
        held = self._names[name]
        return (self._empty if held in self._empty else point)[held]

    def _unconstrained(self, name: str, point: Named) -> Tensor:
        held = self._held(name, point)
        if (missing := self._missing.get(name)) is None:
            return held
        rows = missing.flatten().cumsum(0).view(missing.shape) * missing
        return torch.cat([held.new_ones(1, *held.shape[1:]), held])[rows]  # Pyro discards the others
