"""Taylor-Hood elements on a mesh: the meshers and the two solvers."""

from pyro_cg.fine.mesh.triangles import Mesh

__all__ = ["Mesh"]
