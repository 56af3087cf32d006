"""Kept apart from `plots` so that matplotlib loads only when something is drawn."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A Figure that a notebook displays even though pyplot has never seen it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
