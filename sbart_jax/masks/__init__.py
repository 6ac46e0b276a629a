"""Which pixels and orders are used."""
