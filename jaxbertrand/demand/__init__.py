"""Mixed logit demand: price utilities, choice kernels, draws and named specifications."""
