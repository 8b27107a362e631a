"""Gaussian mixtures: fitting them, and turning them into least-squares costs."""
