"""A regular package, as one of the test tools installs its own `tests`, which would otherwise win."""
