"""The stellar template and its two builders."""
