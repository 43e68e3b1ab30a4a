"""Balanced transmission grids: the network, its meters, and the estimators and studies on them."""
