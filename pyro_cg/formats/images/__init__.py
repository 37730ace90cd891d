"""Pictures and scans: each reader gives a `Raster`, which `segmentation` makes a medium of."""
