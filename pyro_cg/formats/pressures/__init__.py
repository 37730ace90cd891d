"""Other solvers' results: readers give `Scattered` values, which `gridding` takes to a grid."""
