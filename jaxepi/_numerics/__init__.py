"""JAX and numerical tools that know no epidemiology."""
