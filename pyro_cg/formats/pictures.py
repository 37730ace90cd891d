"""From a segmented picture to a medium."""

import logging
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyro_cg.errors import InputError, InputWarning
from pyro_cg.media.images import PoreImage, check_image_shape

#: A pixel value; "black" or "white" for the darker or the lighter phase; "R,G,B"; or "#rrggbb".
SolidValue = str | float | tuple[int, int, int]
PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg", ".pbm", ".pgm")
_log = logging.getLogger("pyro_cg")


class Picture(NamedTuple):
    """Pixels (row, column) or (row, column, channel), top row first; and any colours they index."""

    pixels: np.ndarray
    palette: np.ndarray | None = None


def read_picture(path: Path) -> Picture:
    """Decode an image file, after checking the size that its header states."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read_tiff(path) if path.suffix.lower().startswith(".tif") else _read_other(path)
    except InputError:
        raise
    except Exception as error:  # each decoder has its own exceptions
        raise InputError(f"cannot be decoded ({error}); save it again as PNG or TIFF") from error


def _read_other(path: Path) -> Picture:
    from PIL import Image

    try:
        image = Image.open(path)
    except Image.DecompressionBombError as error:
        raise InputError("the image is far above the size limit; crop or downsample it") from error
    with image:
        frames = getattr(image, "n_frames", 1)
        check_image_shape((frames,) * (frames > 1) + image.size[::-1])
        palette = np.reshape(image.getpalette() or [], (-1, 3)) if image.mode == "P" else None
        return Picture(np.array(image), palette)


def _read_tiff(path: Path) -> Picture:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.pages.first
        sizes = zip(series.shape, series.axes, strict=True)
        shape = tuple(size for size, axis in sizes if size > 1 and (axis != "S" or size > 4))
        check_image_shape(
            (len(tiff.pages),) * (len(tiff.pages) > 1) + shape[-2:] if len(shape) < 3 else shape
        )
        try:
            pixels = series.asarray()
        except ValueError:  # tifffile leaves some compressions to an optional package
            return _read_other(path)
        if "S" in series.axes:
            pixels = np.moveaxis(pixels, series.axes.index("S"), -1)
        colours = page.colormap.T if page.colormap is not None else None
        return Picture(
            pixels.squeeze(), colours if colours is None or colours.max() < 256 else colours >> 8
        )


def segment(picture: Picture, solid: SolidValue | None, name: str) -> PoreImage:
    """The medium in which the pixels of the value `solid` are solid."""
    pixels = picture.pixels
    if pixels.ndim == 3 and 1 in pixels.shape:
        pixels = pixels.squeeze()
    check_image_shape(
        pixels.shape[:2] if pixels.ndim == 3 and pixels.shape[2] <= 4 else pixels.shape
    )
    if pixels.dtype.kind not in "biuf" or not np.isfinite(pixels).all():
        raise InputError("the image holds values that are not finite numbers; segment it again")
    channels = pixels.reshape(*pixels.shape[:2], -1)
    channels = channels[..., :3] if channels.shape[2] >= 3 else channels[..., :1]  # without alpha
    first = (channels == channels[0, 0]).all(axis=2)
    values = np.array([channels[0, 0], *channels[~first][:1]], dtype=np.float64)
    if (channels[~first] != values[-1]).any():
        raise InputError(
            "the image is grey-scale (more than two values); threshold it to two phases"
        )
    chosen = _solid_phase(values, picture.palette, solid, binary=pixels.dtype == bool)
    return announced(PoreImage(np.where(first, chosen[0], chosen[-1])[::-1]), name)


def announced(image: PoreImage, name: str) -> PoreImage:
    """Report an image's porosity, by which a wrong `solid` shows, and any filled pores."""
    _log.info("%s: porosity %.3f", name, image.porosity)
    if image.num_filled:
        warnings.warn(
            f"{name}: filled {image.num_filled} isolated pores", InputWarning, stacklevel=2
        )
    return image


def _solid_phase(
    values: np.ndarray, palette: np.ndarray | None, solid: SolidValue | None, *, binary: bool
) -> np.ndarray:
    """Which of the one or two pixel values (phase, channel) is solid."""
    colours = (
        values if palette is None else palette[values[:, 0].astype(int).clip(0, len(palette) - 1)]
    )
    shown = " and ".join(
        ",".join(f"{v:g}" for v in (c[:1] if np.ptp(c) == 0 else c)) for c in colours
    )
    if solid is None:
        raise InputError(f"its pixel values are {shown}; say which is solid with --solid VALUE")
    text = (",".join(map(str, solid)) if isinstance(solid, tuple) else str(solid)).strip().lower()
    if text in ("black", "white"):
        light = colours.sum(axis=1)
        if len(light) == 1:
            return (light > 0) == (text == "white")
        if light[0] == light[1]:
            raise InputError(f"the colours {shown} are equally light; give --solid R,G,B")
        return light == (light.max() if text == "white" else light.min())
    try:
        text = {"true": "1", "false": "0"}.get(text, text)
        wanted = np.array(
            list(bytes.fromhex(text[1:])) if text[:1] == "#" else text.split(","), float
        )
    except ValueError:
        wanted = np.empty(0)
    if len(wanted) not in (1, 3):
        raise InputError(f"cannot use --solid {solid}; give a value, black, white or R,G,B")
    chosen = (colours == (wanted / 255 if binary and wanted.max() == 255 else wanted)).all(axis=1)
    if palette is not None and len(wanted) == 1 and (indexed := values[:, 0] == wanted).any():
        if chosen.any() and (chosen != indexed).any():
            raise InputError(
                f"{solid} is the palette index of one phase and the grey level of the other; "
                "give --solid black or white"
            )
        chosen = indexed
    if len(values) == 2 and not chosen.any():
        raise InputError(f"no pixel has the value {solid}; give --solid one of {shown}")
    return chosen
