"""The trainings that made the included models."""
