"""From the measurements to the findings and tables of a result."""
