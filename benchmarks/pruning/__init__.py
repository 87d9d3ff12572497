"""Ways to k features or to rank r, compared at equal steps."""
