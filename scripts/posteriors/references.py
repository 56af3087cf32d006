"""Reference means and standard deviations: posteriordb's where it has them, else NumPyro's NUTS."""

import json
from pathlib import Path

import numpy as np

from posteriors.models import MODELS, Array, Arrays

PUBLISHED = {
    "kidiq": "kidiq-kidscore_momiq",
    "mesquite": "mesquite-logmesquite",
    "sblrc": "sblrc-blr",
    "arK": "arK-arK",
    "gp_regr": "gp_pois_regr-gp_regr",
    "eight_schools": "eight_schools-eight_schools_noncentered",
    "eight_schools_centred": "eight_schools-eight_schools_noncentered",
}


def reference(name: str, folder: Path) -> dict[str, list[float]]:
    """A dict with the lists `mean` and `sd`, in the order of `Model.table`."""
    if name in PUBLISHED:
        published = json.loads((folder / "posteriordb" / "reference" / f"{PUBLISHED[name]}.json").read_text())
        return {"mean": published["mean"], "sd": published["sd"]}
    return numpyro_nuts(name, folder)


def numpyro_nuts(name: str, folder: Path, draws: int = 10_000) -> dict[str, list[float]]:
    """Run NUTS with a dense mass matrix in float64. Constraints and Jacobians are NumPyro's, not ours."""
    import jax
    import numpyro
    from numpyro.diagnostics import effective_sample_size
    from numpyro.distributions import ImproperUniform, constraints
    from numpyro.infer import MCMC, NUTS, init_to_uniform

    numpyro.enable_x64()
    model = MODELS[name](folder, Arrays(jax.numpy, jax.numpy.float64))

    def site(key: str) -> Array:
        support = getattr(constraints, model.supports.get(key, "real"))
        return numpyro.sample(key, ImproperUniform(support, (), model.shapes[key]))

    def program() -> None:
        numpyro.factor("density", -model.potential({key: site(key)[None] for key in model.shapes})[0])

    kernel = NUTS(
        program,
        dense_mass=True,
        regularize_mass_matrix=False,  # it would swamp posterior variances under 1e-6
        max_tree_depth=8,
        target_accept_prob=0.9,
        init_strategy=init_to_uniform(radius=0.01),
    )
    chain = MCMC(kernel, num_warmup=1500, num_samples=draws, progress_bar=False)
    chain.run(jax.random.PRNGKey(0))
    table = model.table(chain.get_samples())
    effective, divergences = (
        np.min(effective_sample_size(table[None])),
        chain.get_extra_fields()["diverging"].sum(),
    )
    if effective < 1000 or divergences > draws / 1000:
        raise ValueError(
            f"NUTS gave {effective:.0f} effective draws and {divergences} divergences on {name}, too poor "
            "for a reference. Reparameterise the model."
        )
    return {"mean": table.mean(0).tolist(), "sd": table.std(0).tolist()}
