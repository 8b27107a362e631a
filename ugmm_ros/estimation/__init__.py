"""From measurements to poses: the online estimator and the batch solver."""
