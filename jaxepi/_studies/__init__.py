"""Study files: reading one, and doing what it describes. Importing this does not import JAX."""
