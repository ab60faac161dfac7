"""The questions to ask of a model before running it, answered from its terms."""

from sirfem.analysis.branching import outbreak_probability
from sirfem.analysis.diagram import BifurcationDiagram, bifurcation_diagram
from sirfem.analysis.disease_free import disease_free_state, infected_compartments
from sirfem.analysis.endemic import endemic_equilibria
from sirfem.analysis.front import front_speed
from sirfem.analysis.reproduction import r0, r0_map, r0_routes
from sirfem.analysis.spurious import spurious_equilibria
from sirfem.analysis.steady import Equilibrium
from sirfem.analysis.steps import SafeSteps, convergence, euler_step, first_failure, safe_steps
from sirfem.analysis.threshold import Bifurcation, bifurcation

__all__ = [
    "Bifurcation",
    "BifurcationDiagram",
    "Equilibrium",
    "SafeSteps",
    "bifurcation",
    "bifurcation_diagram",
    "convergence",
    "disease_free_state",
    "endemic_equilibria",
    "euler_step",
    "first_failure",
    "front_speed",
    "infected_compartments",
    "outbreak_probability",
    "r0",
    "r0_map",
    "r0_routes",
    "safe_steps",
    "spurious_equilibria",
]
