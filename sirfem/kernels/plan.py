"""Which method a kernel gets on a mesh, and how much memory that takes, before anything is built."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sirfem.base.errors import InputError, unknown_name
from sirfem.base.parallel import warn
from sirfem.base.space import Mesh, VertexSpace
from sirfem.kernels.assembly import CorrectedMatrix, DiscMatrix, ElementMatrix
from sirfem.kernels.cells import Patch
from sirfem.kernels.disc import DiscRule
from sirfem.kernels.engine import Engine
from sirfem.kernels.interpolated import InterpolatedCubature
from sirfem.kernels.kernel import Kernel
from sirfem.kernels.profiles import Radial


class Plan:
    def __init__(self, kernel, mesh, method):
        self.kernel, self.patch = kernel, Patch(VertexSpace.of(mesh))
        self.method = "corrected" if method == "auto" else method

    def build(self):
        if isinstance(self.method, DiscRule):
            cubature = DiscMatrix if self.method.interpolation == "linear" else InterpolatedCubature
            return cubature(self.patch, self.kernel, self.method)
        return {"corrected": CorrectedMatrix, "element": ElementMatrix}[self.method](self.patch, self.kernel)

    def describe(self):
        return {
            "kernel": repr(self.kernel),
            "method": str(self.method),
            "radius_over_mesh_size": self.kernel.radius / self.patch.mesh_size,
        }
