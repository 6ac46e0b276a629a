"""Preparing an era: its recipe and initial template, from its best exposures or a saved one."""
