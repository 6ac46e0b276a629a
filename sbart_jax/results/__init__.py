"""The public `Result`, and its report."""
