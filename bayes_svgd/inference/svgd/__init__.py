"""The first stage of `sample`: SVGD, until the chains can take over."""
