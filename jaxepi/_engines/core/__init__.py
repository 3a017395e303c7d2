"""What all engines share: their interface, failures, event rates and the grid of times."""
