"""Activity indicators, and the correction of the RVs for changes of the line shape."""
