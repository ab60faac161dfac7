"""The questions to ask of a model before running it, answered from its terms."""

from sirfem.analysis.disease_free import disease_free_state, infected_compartments
from sirfem.analysis.reproduction import r0, r0_map, r0_routes

__all__ = ["disease_free_state", "infected_compartments", "r0", "r0_map", "r0_routes"]
