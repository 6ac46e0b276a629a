"""The passes over one era's exposures: align, build the template, measure."""
