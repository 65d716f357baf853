"""Plain arrays, as benchmark data come."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from deliveries import look, paired, reflectance
from scenes import bands_last
from scipy import io

from climb_cli import ClimbError

CUBE = reflectance(3)


def save_matlab_73(path, **variables):
    """HDF5 behind a text header, with each array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_matlab_7(path, **variables):
    io.savemat(path, {"note": "text", "settings": {"ratio": 4}, **variables}, do_compression=True)


SAVERS = pytest.mark.parametrize("save", [save_matlab_7, save_matlab_73])


@SAVERS
def test_the_only_cube_is_taken_with_its_wavelengths(save):
    save("x.mat", truth=bands_last(CUBE), labels=np.ones((12, 18)), wavelength=[0.45, 0.55, 2.2])
    seen = look("x.mat")
    assert seen.stored == pytest.approx(CUBE)
    assert (seen.each("wavelength"), seen.codes) == ([450, 550, 2200], [])


@SAVERS
def test_among_several_cubes_one_must_be_named(save):
    save("x.mat", a=bands_last(CUBE), b=2 * CUBE)
    with pytest.raises(ClimbError, match=r"a \(12 × 18 × 3\), b \(3 × 12 × 18\).*as in x.mat:a"):
        look("x.mat")
    assert look("x.mat:a").stored == pytest.approx(CUBE)
    assert look("x.mat:b:bands,rows,cols").stored == pytest.approx(2 * CUBE)
    with pytest.raises(ClimbError, match="has no array 'c'"):
        look("x.mat:c")


@SAVERS
def test_the_unmixing_benchmarks_hold_pixels_column_after_column(save):
    save("x.mat", Y=CUBE.swapaxes(1, 2).reshape(3, -1), nRow=12, nCol=18)
    assert look("x.mat").stored == pytest.approx(CUBE)


@pytest.mark.parametrize("dtype", [">f8", "<f2", "i8", "u2"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_layout(dtype, order):
    values = np.rint(CUBE * 1e4)
    np.save("x.npy", np.asarray(bands_last(values), dtype, order))
    assert np.array_equal(look("x.npy:rows,columns,bands").stored, values)


@pytest.mark.parametrize("hsi_axes", [(0, 1, 2), (1, 2, 0)])
@pytest.mark.parametrize("msi_axes", [(0, 1, 2), (1, 2, 0)])
def test_a_pairs_shapes_tell_where_the_bands_are(caplog, hsi_axes, msi_axes):
    hsi, msi = reflectance(20, 4, 6), CUBE
    np.save("hsi.npy", hsi.transpose(hsi_axes))
    np.save("msi.npy", msi.transpose(msi_axes))
    _, read_hsi, read_msi = paired("hsi.npy", "msi.npy")
    assert (read_hsi, read_msi) == (pytest.approx(hsi), pytest.approx(msi))
    assert "does not tell" not in caplog.text


def test_a_lone_arrays_axes_are_taken_with_a_warning():
    np.save("x.npy", bands_last(CUBE))
    seen = look("x.npy")
    assert (seen.stored, seen.codes) == (pytest.approx(CUBE), ["axis-order"])


def test_an_array_in_plain_hdf5():
    with h5py.File("x.h5", "w") as file:
        file["scene/cube"] = CUBE.swapaxes(0, 1)
    assert look("x.h5:scene/cube:rows,bands,columns").stored == pytest.approx(CUBE)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    np.save("objects.npy", np.array([[Trap()]]))
    Path("pickle.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("objects.npy", "pickle.npy"):
        with pytest.raises(ClimbError, match=f"{name}: .*no plain array"):
            look(name)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("array", "tail", "words"),
    [
        (np.ones((2, 3, 4, 5)), "", "is no image"),
        (np.ones(5), "", "holds no image"),
        (np.ones((2, 3, 4), complex), "", "complex128"),
        (np.ones((2, 3, 4)), ":rows,rows,bands", "no order of axes"),
        (np.ones((2, 3, 4)), ":rows,columns", "has not 2 axes"),
    ],
)
def test_what_is_no_image_is_refused(array, tail, words):
    np.save("x.npy", array)
    with pytest.raises(ClimbError, match=f"x.npy: .*{words}"):
        look(f"x.npy{tail}")


@pytest.mark.parametrize("name", ["x.npy", "x.mat"])
def test_truncated_arrays(name):
    np.save("x.npy", CUBE), io.savemat("x.mat", {"cube": CUBE})
    Path(name).write_bytes(Path(name).read_bytes()[:-50])
    with pytest.raises(ClimbError, match=f"{name}: is truncated"):
        look(name)


def test_a_damaged_type_in_a_mat_file_does_not_reach_scipy():
    io.savemat("x.mat", {"cube": CUBE})
    whole = Path("x.mat").read_bytes()
    Path("x.mat").write_bytes(whole.replace(b"cube\x09\0", b"cube\xff\x7f"))
    with pytest.raises(ClimbError, match=r"x\.mat: is truncated or damaged"):
        look("x.mat")
