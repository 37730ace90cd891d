"""Lists of disks and spheres: each reader gives `Particles`, which `boxes` makes a medium of."""
