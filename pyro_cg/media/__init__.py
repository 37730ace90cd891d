"""Disk packs, images, boundary flows, cell partitions and random media."""

from pyro_cg.media.disks import DiskPack
from pyro_cg.media.images import PoreImage

Medium = DiskPack | PoreImage

__all__ = ["DiskPack", "Medium", "PoreImage"]
