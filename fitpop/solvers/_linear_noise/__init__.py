"""The linear-noise approximation: a mean and a covariance, solved as one system."""
