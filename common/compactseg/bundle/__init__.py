"""Bundles as folders: writing, reading, checking and sharing them."""
