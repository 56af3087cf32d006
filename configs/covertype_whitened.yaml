# WhitenedSVGD on Covertype, for a posterior of the right width.
preset: covertype
sampler: whitened
