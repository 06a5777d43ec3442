"""Flat memory for a training that isn't ours: a stock network, a stock loss, and MONAI's sliding window."""
