"""`fit`, its result, and what follows a fit: diagnostics, forecasts and scores."""
