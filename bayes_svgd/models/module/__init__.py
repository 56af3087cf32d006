"""Any `nn.Module` as a set of particles."""
