"""Which files make up which cases: one module for each layout, the splits, and the survey."""
