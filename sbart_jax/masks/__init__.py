"""Masks and the order selection decide which pixels and orders count in the RV."""
