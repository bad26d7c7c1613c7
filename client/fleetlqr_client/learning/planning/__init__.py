"""Choosing a gain and an exploration from a belief, under rcsi-plus."""
