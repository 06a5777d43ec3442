"""Backbones with the same parameters, outputs and gradients, that store far less."""
