# Softmax regression on all seven cover types, with the paper's sampler settings.
preset: covertype
classes: 7
