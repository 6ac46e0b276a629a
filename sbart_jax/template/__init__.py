"""The stellar template: how it is built, evaluated and stored."""
