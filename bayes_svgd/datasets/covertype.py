"""Forest Covertype (Blackard, Dean & Anderson): 581,012 rows, 54 features, seven cover types."""

import os
from pathlib import Path

import numpy as np
import torch

from bayes_svgd.datasets.cache import Arrays, cached
from bayes_svgd.datasets.splits import Split, scaled_split
from bayes_svgd.tables.errors import DataError, either, first_line


def load_covertype(
    path: str | os.PathLike[str] | None = None,
    *,
    binary: bool = True,
    seed: int = 0,
    test_fraction: float = 0.2,
    dtype: torch.dtype = torch.float32,
    cache: bool = True,
) -> Split:
    """The training and test Datasets of a seeded shuffled split, scaled to [0, 1] by the training rows.

    `path` is a file in any form that data/README.md lists; without one, scikit-learn downloads the data once.
    With `binary`, targets are 1.0 for cover type 2 and 0.0 for the rest; otherwise int64 classes 0 to 6.
    """
    if path is None:
        features, cover_types = _download()
    else:
        source = Path(path).expanduser()
        arrays = cached(source, "covertype", lambda: _parse(source)) if cache else _parse(source)
        features = np.concatenate([arrays["measures"], arrays["indicators"]], axis=1, dtype=np.float32)
        cover_types = arrays["cover_types"]
    if not binary and cover_types.max() <= 2:
        raise DataError(
            f"{path} holds only the labels 1 and 2 (cover type 2 against the rest): for seven classes, use "
            "UCI's covtype.data.gz."
        )
    labels = torch.from_numpy(cover_types.astype(np.int64))
    targets = (labels == 2).to(dtype) if binary else labels - 1
    return scaled_split(features, targets, test_fraction=test_fraction, seed=seed, dtype=dtype)


def _parse(source: Path) -> Arrays:
    from bayes_svgd.datasets.covertype_files import read_covertype  # pandas is loaded only on a cache miss

    features, cover_types = read_covertype(source)
    measures, indicators = features[:, :10], features[:, 10:]
    if ((indicators == 0) | (indicators == 1)).all():
        indicators = indicators.astype(np.uint8)
    return {"measures": measures, "indicators": indicators, "cover_types": cover_types}


def _download() -> tuple[np.ndarray, np.ndarray]:
    from sklearn import datasets

    folder = Path(datasets.get_data_home(), "covertype")
    is_cached = all(any(folder.glob(f"{name}*")) for name in ("samples", "targets"))
    try:
        features, cover_types = datasets.fetch_covtype(return_X_y=True)
    except MemoryError:
        raise
    except Exception as error:  # the network, gzip and the cache's unpickler raise many kinds
        if is_cached:
            raise DataError(
                f"scikit-learn's copy of Covertype is truncated or damaged ({first_line(error)}). Delete the "
                f"folder {folder}, and it is downloaded again."
            ) from error
        raise DataError(
            f"Could not download Covertype ({first_line(error)}). Get covtype.data.gz from "
            "https://archive.ics.uci.edu/dataset/31/covertype and pass it as "
            + either("--data FILE.", "path=.")
        ) from error
    return features.astype(np.float32), cover_types
