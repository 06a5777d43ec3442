"""Encodings: each is a codebook, a head, a loss and a decoder, and works on any backbone."""
