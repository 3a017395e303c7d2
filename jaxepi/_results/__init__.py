"""Results as users hold them: labelled with xarray, summarised, saved and loaded."""
