"""Perceptual hashes of crops of the photographs that scikit-image ships."""

from functools import cache
from importlib.resources import files
from io import BytesIO
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from harness.datasets.store import BLOCK, stored_rows

# Pillow is imported late, because the demo's environment lacks it.
if TYPE_CHECKING:
    from PIL.Image import Image

_PHOTOGRAPHS = (
    "astronaut.png",
    "brick.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "coins.png",
    "grass.png",
    "gravel.png",
    "hubble_deep_field.jpg",
    "ihc.png",
    "motorcycle_left.png",
    "rocket.jpg",
)
_CROP_SIDES = (64, 192)
_THUMBNAIL = 64
_FREQUENCIES = 16
_DCT = np.cos(np.outer(np.arange(_FREQUENCIES), np.arange(_THUMBNAIL) + 0.5) * np.pi / _THUMBNAIL)


def image_hashes(n: int, drift: Literal["base", "jpeg"] = "base") -> NDArray[np.uint8]:
    """256-bit hashes as rows of 32 bytes. With `jpeg`, each crop was first saved at quality 95."""
    prepare = {"base": lambda crop: crop, "jpeg": _recompress}[drift]

    def block(start: int) -> NDArray[np.uint8]:
        random = np.random.default_rng(start)
        return np.array([_hash(prepare(_crop(random))) for _ in range(BLOCK)])

    return stored_rows(f"image_hashes/{drift}", n, block)


@cache
def _open(name: str) -> "Image":
    from PIL import Image

    return Image.open(BytesIO((files("skimage") / "data" / name).read_bytes())).convert("RGB")


def _crop(random: np.random.Generator) -> "Image":
    photograph = _open(_PHOTOGRAPHS[random.integers(len(_PHOTOGRAPHS))])
    width, height = random.integers(*_CROP_SIDES, size=2).tolist()
    left = int(random.integers(photograph.width - width))
    top = int(random.integers(photograph.height - height))
    return photograph.crop((left, top, left + width, top + height))


def _recompress(crop: "Image") -> "Image":
    from PIL import Image

    file = BytesIO()
    crop.save(file, "JPEG", quality=95)
    return Image.open(file)


def _hash(crop: "Image") -> NDArray[np.uint8]:
    """One bit for each low spatial frequency: whether it is above their median."""
    pixels = np.asarray(crop.convert("L").resize((_THUMBNAIL, _THUMBNAIL)), np.float64)
    spectrum = _DCT @ pixels @ _DCT.T
    return np.packbits(spectrum > np.median(spectrum))
