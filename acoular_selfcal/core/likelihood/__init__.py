"""The likelihood of a scene in a set of bins, and linear models of its errors. Every estimator may use them."""
