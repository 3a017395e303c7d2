"""What every layer needs: errors, limits, files and process settings. Nothing here imports JAX."""
