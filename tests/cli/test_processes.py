"""What only separate processes can show: a kill, a cap on memory, and torchrun."""

import io
import os
import signal
import socket
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchstls as ts

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and resource limits")

ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(ts.__file__).parents[1])}


def python(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], env=ENVIRONMENT, capture_output=True, text=True, timeout=600
    )


KILLED_IN_THE_THIRD_WRITE = """
import itertools, os, signal, sys
from torchstls.cli import main
from torchstls.io import png

write, count = png.write, itertools.count(1)

def dying(file, picture):
    if hasattr(file, "name") and next(count) == 3:
        file.write(b"\\x89PNG"), file.flush(), os.kill(os.getpid(), signal.SIGKILL)
    write(file, picture)

png.write = dying
main(sys.argv[1:])
"""


def test_a_killed_run_is_finished_by_the_next(run, album):
    names, line = album(5), "blur in --psf disk:1 -o out"
    assert python("-c", KILLED_IN_THE_THIRD_WRITE, *line.split()).returncode == -signal.SIGKILL
    assert len(os.listdir("out")) == 4  # Two results, a hidden draft and its lock.
    done = run(line)
    assert (done.status, "3 written, 2 skipped" in done.out, sorted(os.listdir("out"))) == (0, True, names)
    run("blur in --psf disk:1 -o whole")
    for name in names:
        assert Path("out", name).read_bytes() == Path("whole", name).read_bytes()


UNDER_A_CAP = """
import resource, sys
import astropy.io.fits, torchstls.io.jpeg, torchstls.io.png, torchstls.io.tiff
from torchstls.cli import main

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 30,) * 2)
sys.exit(sum(main(line.split()) for line in sys.argv[1:]))
"""


def declare(side):
    """Tiny files of each format whose headers say that they are `side` pixels square."""
    fits, small = pytest.importorskip("astropy.io.fits"), np.zeros((8, 8), np.uint8)
    png, jpeg = io.BytesIO(), io.BytesIO()
    Image.fromarray(small).save(png, "PNG")
    header = b"IHDR" + struct.pack(">II", side, side) + png.getvalue()[24:29]
    Path(f"{side}.png").write_bytes(
        png.getvalue()[:12] + header + struct.pack(">I", zlib.crc32(header)) + png.getvalue()[33:]
    )
    Image.fromarray(small).save(jpeg, "JPEG")
    Path(f"{side}.jpg").write_bytes(
        jpeg.getvalue().replace(b"\x08\0\x08\0\x08", struct.pack(">BHH", 8, side, side))
    )
    for compression in ("none", "zlib", "zstd"):
        tifffile.imwrite(f"{side}-{compression}.tif", small, compression=compression, metadata=None)
        with tifffile.TiffFile(f"{side}-{compression}.tif", mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)
    with open(f"{side}.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        )
    cards = fits.PrimaryHDU(small).header
    cards.update(NAXIS1=side, NAXIS2=side)
    Path(f"{side}.fits").write_text(cards.tostring() + "\0" * 2880)


def test_huge_declared_sizes_are_refused_without_allocating(run, sharp):
    declare(65_000)  # Over the limit.
    declare(50_000)  # Under it, but without the data.
    lines = [
        f"restore {path} --psf psf.npy -o out"
        for path in sorted(Path().glob("?5000*")) + sorted(Path().glob("50000*"))
    ]
    lines += [
        f"restore photo.png --psf {psf} -o out"
        for psf in ("50000.npy", "gaussian:1e9", "motion:1e9", "disk:1e300")
    ]
    done = python("-c", UNDER_A_CAP, *lines)
    causes = ["over the limit"] * 7 + ["truncated"] * 7 + ["over the limit"] * 4
    assert done.returncode == len(causes), done.stderr
    for cause, line in zip(causes, done.stderr.splitlines(), strict=True):
        assert cause in line
    assert not Path("out").exists()


def test_torchrun_shares_out_the_files(run, album):
    names, line = (
        album(7),
        "restore in --psf gaussian:1 --prior tv --psf-noise 0 --device cpu --batch-size 1 -o",
    )
    bad = names[0:5:2]  # Most of one rank's files, so that it fails while the other is still at work.
    good = [name for name in names if name not in bad]
    for name in bad:
        Path("in", name).write_text("damaged")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    done = python(*f"{launch} -m torchstls {line} shared".split())
    assert done.returncode != 0
    assert "rank 0 of 2: 1 written, 3 failed" in done.stdout, done.stderr
    assert "rank 1 of 2: 3 written" in done.stdout
    run(f"{line} alone")
    assert sorted(os.listdir("shared")) == good
    for name in good:
        assert done.stdout.count(f"in/{name} ->") == 1
        np.testing.assert_allclose(
            *(ts.io.read_image(Path(out, name)).pixels / 1 for out in ("shared", "alone")), atol=1
        )
