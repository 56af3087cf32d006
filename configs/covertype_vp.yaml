# VP-SVGD on Covertype, with the budget that --sampler vp brings.
preset: covertype
sampler: vp
