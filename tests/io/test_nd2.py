"""Nikon ND2. No package writes it, so these read the shared files."""

import numpy as np
import pytest

import torchstls as ts
from torchstls.cli import main

nd2 = pytest.importorskip("nd2")


def test_a_stack_states_its_voxels_and_optics(data):
    path = data / "nd2/example-zstack.nd2"
    stack = ts.io.read_image(path)
    np.testing.assert_array_equal(stack.pixels[0], nd2.imread(path))
    assert (stack.axes, stack.spacing["Z"], stack.holds_counts) == ("CZYX", (6, "um"), True)
    assert stack.spacing["X"].size == pytest.approx(0.32339, rel=1e-4)
    assert tuple(vars(stack.optics).values()) == (0.75, 1, (0.512,))


@pytest.mark.parametrize(("name", "wavelengths"), [("zstack", "512,"), ("multichannel", "519/450/512/595,")])
def test_widefield_needs_no_more(data, tmp_path, capsys, name, wavelengths):
    path = data / f"nd2/example-{name}.nd2"
    assert main(["blur", str(path), "--psf", "widefield", "-o", str(tmp_path)]) == 0
    assert f"na=0.75,wavelength={wavelengths}" in capsys.readouterr().out
    before, after = map(ts.io.read_image, (path, tmp_path / f"example-{name}.ome.tif"))
    assert (after.axes, after.spacing) == (before.axes, before.spacing)


def test_limits_and_damage(data, tmp_path):
    whole = (data / "nd2/example-zstack.nd2").read_bytes()
    with pytest.raises(ValueError, match="over the limit"):
        ts.io.read_image(data / "nd2/example-zstack.nd2", max_pixels=1000)
    (tmp_path / "a.nd2").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match=r"a\.nd2: "):
        ts.io.read_image(tmp_path / "a.nd2")
