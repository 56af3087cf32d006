"""Running a Pyro model at given values of its latent sites, and reading its trace."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pyro
import torch
from pyro.distributions import Delta, Unit
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, biject_to, constraints

from bayes_svgd._core.particles import count_particles
from bayes_svgd._core.vectorise import Vectorised, combine
from bayes_svgd.inference.adapters.pyro_density import Site, log_density, unwrap
from bayes_svgd.inference.target import Named, Target

_PARTICLES = 100
_MOST_STARTS = 1000
_PRIOR_DRAWS = 32
_WIDEST_START = 2.0  # sd of a prior in the unconstrained space
_DRAWS_AT_ONCE = 256
_SUFFIX = "_unconstrained"


class PyroTarget(Target):
    """A site whose bounds move with other sites, as Uniform(0, theta)'s do, has no fixed constraint. The
    sampler moves `name_unconstrained` in its place, and `name` is derived."""

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model
        with _seeded(0):
            traces = [self._drawn() for _ in range(3)]
        sites = traces[0]
        self._latent = [name for name, site in sites.items() if not site["is_observed"]]
        if not self._latent:
            raise ValueError("The Pyro model has no latent site: every pyro.sample in it is observed.")
        for other in traces[1:]:
            _check_same_sites(sites, other)
        self._moving = {name for name in sites if len({_bounds(trace[name]) for trace in traces}) > 1}
        fixed = [name for name in self._latent if name not in self._moving]
        self.constraints = {
            name: _support(sites[name]) for name in fixed if not _is_real(_support(sites[name]))
        }
        self.derived_names = tuple(
            name
            for name, site in sites.items()
            if (_is_deterministic(site) and site["value"].numel())
            or (name in self._moving and name in self._latent)
        )
        self.observed = {name: site["value"].detach() for name, site in sites.items() if _is_data(site)}
        for name in self.observed:
            _check_data_shape(sites[name])
            # Values such as `obs=y - mu` are possible at some points only, and the potential says at which.
            values = [trace[name]["value"].nan_to_num() for trace in traces]
            if name not in self._moving and all(torch.equal(values[0], other) for other in values[1:]):
                _check_data_values(sites[name])
        self._names = {name: name + _SUFFIX * (name in self._moving) for name in self._latent}
        self.shapes = {name: value.shape for name, value in self._as_point(sites).items()}
        self._potential = Vectorised(self._one_potential)

    def __call__(self, particles: Mapping[str, Tensor]) -> Tensor:
        # Validation raises for a whole batch at one bad point. `_parameter_checks` does its job by row.
        with pyro.validation_enabled(False):
            return self._potential(self._parameters(particles))

    def start(self, seed: int) -> Named:
        points: list[Named] = []
        with _seeded(seed), torch.no_grad():
            for _ in range(_MOST_STARTS // _PARTICLES):
                drawn = combine(torch.stack, [self._as_point(self._drawn()) for _ in range(_PARTICLES)])
                usable = self(drawn).isfinite()
                points.append({name: rows[usable] for name, rows in drawn.items()})
                if sum(map(count_particles, points)) >= _PARTICLES:
                    break
        start = {name: rows[:_PARTICLES] for name, rows in combine(torch.cat, points).items()}
        if (count := count_particles(start)) < 2:
            raise ValueError(
                f"The Pyro model has a finite density at {count} of {_MOST_STARTS} starting points. Check "
                "that the data are finite and that every scale is positive, or pass init: a dict of [n, ...] "
                f"tensors for {list(self._names.values())}."
            )
        return start

    def derived(self, particles: Mapping[str, Tensor]) -> Named:
        return self._read(
            particles, lambda sites: {name: sites[name]["value"] for name in self.derived_names}
        )

    def log_likelihood(self, draws: Mapping[str, Tensor]) -> Named:
        return self._read(draws, lambda sites: {name: log_density(sites[name]) for name in self.observed})

    def predictive(self, draws: Mapping[str, Tensor]) -> Named:
        return self._read(draws, lambda sites: {name: _simulate(sites[name]) for name in self.observed})

    @torch.no_grad()
    def _read(self, particles: Mapping[str, Tensor], reader: Callable[[dict[str, Site]], Named]) -> Named:
        each = Vectorised(
            lambda point: reader(self._at(point))
        )  # it loops if the reader draws random numbers
        parameters = self._parameters(particles)
        starts = range(0, count_particles(parameters), _DRAWS_AT_ONCE)
        blocks = [{name: rows[i : i + _DRAWS_AT_ONCE] for name, rows in parameters.items()} for i in starts]
        with pyro.validation_enabled(False):
            return combine(torch.cat, [each(block) for block in blocks])

    def _parameters(self, particles: Mapping[str, Tensor]) -> Named:
        names = list(self._names.values())
        if not isinstance(particles, Mapping) or not set(names) <= set(particles):
            raise TypeError(f"This potential takes a dict with the model's latent sites, {names}.")
        return {name: particles[name] for name in names}

    def _one_potential(self, point: Named) -> Tensor:
        total: Any = 0.0
        for name, site in self._at(point).items():
            if site["infer"].get("_deterministic"):
                continue
            total = total - log_density(site).sum()
            if name in self._moving and name in self._names:
                onto = biject_to(_support(site))
                total = total - onto.log_abs_det_jacobian(point[self._names[name]], site["value"]).sum()
            for valid in _parameter_checks(site["fn"]):
                total = total + torch.where(valid.all(), 0.0, math.inf)
        return total

    def _at(self, point: Named) -> dict[str, Site]:
        def value(site: Site) -> Tensor:
            if (name := site["name"]) not in self._names:
                raise _changing_sites(name)
            held = point[self._names[name]]
            return biject_to(_support(site))(held) if name in self._moving else held

        sites = self._run(value)
        for name in self._names.keys() - sites.keys():
            raise _changing_sites(name)
        return sites

    def _drawn(self) -> dict[str, Site]:
        with torch.no_grad(), pyro.validation_enabled(False):
            return self._run(_starting_value)

    def _as_point(self, sites: dict[str, Site]) -> Named:
        for name in self._names.keys() ^ {name for name, site in sites.items() if not site["is_observed"]}:
            raise _changing_sites(name)
        return {
            held: biject_to(_support(site)).inv(site["value"]) if name in self._moving else site["value"]
            for name, held in self._names.items()
            for site in [sites[name]]
        }

    def _run(self, value: Callable[[Site], Tensor]) -> dict[str, Site]:
        with _Sites(value) as handler:
            self._model()
        return handler.sites


class _Sites(Messenger):
    """Sets each latent site to `value(site)`, and keeps every site."""

    def __init__(self, value: Callable[[Site], Tensor]) -> None:
        super().__init__()
        self.value = value
        self.sites: dict[str, Site] = {}

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            size, chosen = site["fn"].size, site["fn"].subsample_size
            if chosen is not None and chosen < size:
                raise ValueError(
                    f"The plate {site['name']!r} takes a random subsample, and sample() needs the same "
                    "density each time. Leave out subsample_size."
                )
        elif not site["is_observed"]:
            site["value"] = self.value(site)

    def _pyro_post_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            return
        if site["name"] in self.sites:
            raise ValueError(f"The Pyro model has two sites named {site['name']!r}. Give each its own name.")
        self.sites[site["name"]] = {**site, "value": torch.as_tensor(site["value"])}


def _starting_value(site: Site) -> Tensor:
    """A draw near the prior, or of sd 1 in the unconstrained space where the prior is vaguer than that."""
    distribution, support = site["fn"], _support(site)
    if support.is_discrete:
        raise ValueError(
            f"The latent site {site['name']!r} is discrete ({type(_base(distribution)).__name__}), and "
            "sample() follows gradients. Observe it, or sum it out, such as with MixtureSameFamily or with "
            "logsumexp in a pyro.factor."
        )
    try:
        onto = biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"The latent site {site['name']!r} has the support {support}, for which torch has no smooth "
            "bijection. Build it from sites that have one."
        ) from None
    try:
        free = onto.inv(distribution.sample((_PRIOR_DRAWS,)))
    except NotImplementedError:  # an improper prior
        return onto(torch.randn(onto.inverse_shape(distribution.shape())))
    ordered = free.nan_to_num(0, 0, 0).sort(0).values
    lower, middle, upper = (ordered[_PRIOR_DRAWS * quarter // 4] for quarter in (1, 2, 3))
    sd = (upper - lower) / 1.35
    vague = (sd > _WIDEST_START) | (sd == 0)
    centre = torch.where(vague, torch.zeros_like(middle).clamp(ordered[0], ordered[-1]), middle)
    # Draws of a vague scale, such as Gamma(0.001, 0.001), underflow, and would all be absurd starts.
    if not _is_real(support):
        centre = centre.where(~vague | (centre.abs() < 10), 0)
    return onto(centre + sd.where(~vague, 1) * torch.randn_like(centre))


def _simulate(site: Site) -> Tensor:
    distribution, shape = site["fn"], site["value"].shape
    rows = torch.broadcast_shapes(
        shape[: len(shape) - len(distribution.event_shape)], distribution.batch_shape
    )
    return distribution.expand(rows).sample()


def _parameter_checks(distribution: Any) -> Iterator[Tensor]:
    """Whether each bounded parameter is within its bounds: torch would clamp a probability above 1."""
    if isinstance(inner := getattr(distribution, "base_dist", None), Distribution):
        yield from _parameter_checks(inner)
    rules: Mapping[str, Any] = {}
    with suppress(NotImplementedError, AttributeError):
        rules = distribution.arg_constraints
    for name, rule in rules.items():
        value = vars(distribution).get(name)
        is_bound = not (constraints.is_dependent(rule) or rule.event_dim or _is_real(rule))
        if is_bound and isinstance(value, Tensor):
            yield rule.check(value)


def _check_data_shape(site: Site) -> None:
    name, value, distribution = site["name"], site["value"], site["fn"]
    rows = value.shape[: value.dim() - len(distribution.event_shape)]
    scored = torch.broadcast_shapes(rows, distribution.batch_shape)
    if scored.numel() > max(rows.numel(), math.prod(distribution.batch_shape)):
        raise ValueError(
            f"At the site {name!r}, data of shape {list(rows)} and a distribution of batch shape "
            f"{list(distribution.batch_shape)} broadcast to {list(scored)}, which pairs every row with every "
            "other. Squeeze the one that has an extra dimension."
        )


def _check_data_values(site: Site) -> None:
    name, (distribution, mask, _) = site["name"], unwrap(site)
    if mask is False or isinstance(distribution, MixtureSameFamily):  # one component's support is enough
        return
    with suppress(NotImplementedError):
        inside = distribution.support.check(site["value"])
        inside = inside if mask is None else inside | ~mask
        if not inside.all():
            raise ValueError(
                f"The data at the site {name!r} must lie in {distribution.support}, but "
                f"{int((~inside).sum())} of them do not. Mask missing values with poutine.mask."
            )


def _check_same_sites(first: dict[str, Site], second: dict[str, Site]) -> None:
    for name in sorted(first.keys() | second.keys()):
        if (
            name not in first
            or name not in second
            or first[name]["value"].shape != second[name]["value"].shape
        ):
            raise _changing_sites(name)


def _changing_sites(name: str) -> Exception:
    # Not a ValueError, which sample() takes for a point outside the support.
    return TypeError(
        f"The site {name!r} is not the same in every run of the Pyro model. sample() needs the same sites, "
        "with the same shapes, whatever the latent values."
    )


def _bounds(site: Site) -> str:
    """Text that differs between supports that differ."""

    def numbers(thing: Any) -> Any:
        if isinstance(thing, constraints.Constraint):
            return [numbers(part) for part in vars(thing).values()]
        return thing.tolist() if isinstance(thing, Tensor) else thing

    with suppress(NotImplementedError):
        return repr(numbers(site["fn"].support))
    return ""


def _support(site: Site) -> Any:
    """A mixture has its components' support, where they share their bounds."""
    distribution = _base(site["fn"]) if isinstance(site["fn"], Independent) else site["fn"]
    if isinstance(distribution, MixtureSameFamily):
        shared = distribution.component_distribution.support
        if not any(isinstance(bound, Tensor) for bound in vars(shared).values()):
            return shared
    return site["fn"].support


def _is_real(support: Any) -> bool:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))


def _base(distribution: Any) -> Any:
    return _base(distribution.base_dist) if hasattr(distribution, "base_dist") else distribution


def _is_deterministic(site: Site) -> bool:
    """Made by `pyro.deterministic`, or by a reparameteriser in place of a latent site."""
    return site["is_observed"] and isinstance(_base(site["fn"]), Delta)


def _is_data(site: Site) -> bool:
    return site["is_observed"] and not _is_deterministic(site) and not isinstance(_base(site["fn"]), Unit)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []):
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed)
        yield
