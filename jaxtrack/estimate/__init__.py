"""From tracks to momenta: the posterior, its search, batching and the result."""
