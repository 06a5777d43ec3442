"""Scores and reports, from counts over two label maps."""
