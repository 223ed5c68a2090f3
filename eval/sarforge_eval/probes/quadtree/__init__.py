"""Fitting the model of `sarforge.quadtree` to labelled scenes, and scoring it."""
