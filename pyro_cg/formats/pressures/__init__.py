"""Other solvers' results: each reader gives `Scattered` values, which `gridding` takes to a grid."""
