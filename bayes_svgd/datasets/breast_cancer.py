"""The demo's data: the Wisconsin diagnostic breast cancer set, which ships inside scikit-learn."""

import torch

from bayes_svgd.datasets.splits import Split, scaled_split


def load_breast_cancer(
    *, seed: int = 0, test_fraction: float = 0.2, dtype: torch.dtype = torch.float32
) -> Split:
    """569 rows of 30 features, standardized by the training rows. The target is 1.0 for malignant."""
    from sklearn import datasets

    features, benign = datasets.load_breast_cancer(return_X_y=True)
    targets = torch.from_numpy(benign == 0).to(dtype)
    return scaled_split(
        features, targets, test_fraction=test_fraction, seed=seed, dtype=dtype, standardize=True
    )
