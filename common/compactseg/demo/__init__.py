"""`compactseg demo` and its phantoms."""
