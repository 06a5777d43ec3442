"""From a surveyed data set to a trained bundle."""
