"""What a user can ask for, as frozen values. Nothing here imports torch or NumPy, so that `--help` answers at once."""
