"""The default estimator: a likelihood fit of sources, diffuse field, noise and gains over the whole band."""
