"""What an array records: sensors, manifolds, the covariance model, Fisher information, bound, identifiability."""
