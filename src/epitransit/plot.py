"""Figures of a scenario and its result. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from epitransit.display.curves import curves, phase_plane
from epitransit.display.diagram import flow_diagram
from epitransit.display.heatmap import heatmap
from epitransit.display.maps import network_map

__all__ = ["curves", "flow_diagram", "heatmap", "network_map", "phase_plane"]
