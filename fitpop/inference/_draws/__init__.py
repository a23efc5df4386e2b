"""From a fit, a bootstrap or a posterior to points, and from points to paths."""
