"""The OME-XML of a TIFF file, brought up to date for a new file that holds one of its images."""

from xml.etree import ElementTree

import numpy as np

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}


def describe(xml: str, index: int, dtype: np.dtype, planes: int) -> bytes:
    """`xml` for a file with only image `index`, whose planes are stored in order as `dtype`."""
    name = _TYPES.get(dtype.name, dtype.name)
    if name in ("float16", "int64", "uint64"):
        raise ValueError(f"OME-TIFF cannot hold {name}; write float32")
    root = ElementTree.fromstring(xml)
    namespace = root.tag[1:].partition("}")[0] if root.tag.startswith("{") else ""
    for element in root.iter():  # So that the tags are written without a prefix, as readers expect.
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    root.attrib.pop("UUID", None)
    root.set("xmlns", namespace)

    images = root.findall("Image")
    pixels = images.pop(index).findall("Pixels")[0]
    # A plate's wells and a data set refer to the images that are left out.
    for element in images + [e for e in root if images and e.tag in ("Plate", "Screen", "Dataset")]:
        root.remove(element)
    if pixels.get("Type") != name:
        pixels.set("Type", name)
        pixels.attrib.pop("SignificantBits", None)
    for element in pixels.findall("TiffData"):
        pixels.remove(element)
    place = ElementTree.Element("TiffData", IFD="0", PlaneCount=str(planes))
    pixels.insert(len(pixels.findall("Channel")), place)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)
