"""A leaf disease spreads from one farm over Jamaica (lsSIR).

Plants stay put and spores travel a few km, so the kernel is replaced by its Taylor expansion. Densities are
shares of the land under the crop. The parameters are illustrative, and are fitted to no data.
"""

from pathlib import Path

import ufl

import sirfem
from sirfem.kernels import Cone, taylor_coefficients

SPORES = Cone(radius=6.0)  # km
CONTACT, REMOVAL = 0.25, 0.1  # per day


def main(resolution=0.8, folder="results/crop_disease"):
    land = sirfem.geo.country("Jamaica", resolution)
    theta, phi = taylor_coefficients(SPORES, dimension=2)
    model = sirfem.models.lssir(land.mesh, CONTACT * theta, CONTACT * phi, REMOVAL)

    # lsSIR needs a first patch that is smooth, wider than the spores' range, and clear of the coast.
    x, y = ufl.SpatialCoordinate(land.mesh)
    centre = land.outline.centroid
    patch = 0.01 * ufl.max_value(1 - ((x - centre.x) ** 2 + (y - centre.y) ** 2) / 10.0**2, 0) ** 4
    result = sirfem.solve(model, {"S": 1 - patch, "I": patch}, end=240, scheme="mpe", dt=0.05)

    result.plot_maps(Path(folder, "blight.png"), "I", per_capita=True, overwrite=True)
    if land.mesh.comm.rank == 0:
        print(f"{result.totals['R'].iloc[-1] / result.totals.iloc[0].sum():.0%} of the crop is lost.")
        print(f"The parameters are illustrative. The picture is in {folder}.")
    return result


if __name__ == "__main__":
    main()
