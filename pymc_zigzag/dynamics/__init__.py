"""Compiled dynamics: arrays in, arrays out."""
