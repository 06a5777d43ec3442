"""Segmenting a volume that is larger than memory, block by block, to the labels that it would get in one piece."""
