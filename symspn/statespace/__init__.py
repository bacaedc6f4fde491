"""Markings, the marking graph, regeneration periods and the class of a net."""
