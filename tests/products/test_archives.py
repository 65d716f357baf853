"""Archives and XML are untrusted input."""

import cProfile
import gzip
import io
import tarfile
import tempfile
import zipfile
from pathlib import Path

import deliveries
import h5py
import numpy as np
import pytest
from deliveries import ENMAP, look, reflectance, tarred, zipped
from scenes import grid, write, write_envi

from climb_cli import ClimbError
from climb_cli.products import archives
from climb_cli.text import documents

NM = [450, 550, 650]


@pytest.fixture
def product():
    return deliveries.enmap(reflectance(3), NM)


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, b"Z"], ids=["file", "unknown type"])
def test_a_huge_member_is_refused_from_its_header_alone(kind):
    member = tarfile.TarInfo("cube.tif")
    member.size, member.type = archives.MOST_BYTES + 1, kind
    Path("a.tar").write_bytes(member.tobuf())
    with pytest.raises(ClimbError, match=r"a\.tar: is over the limit of 20 GB"):
        look("a.tar")


def test_too_many_members():
    with zipfile.ZipFile("a.zip", "w") as archive:
        for number in range(archives.MOST_MEMBERS + 1):
            archive.writestr(str(number), b"")
    with pytest.raises(ClimbError, match=r"a\.zip: is over the limit of 20,000 members"):
        look("a.zip")


def test_a_huge_header_is_not_read():
    member = tarfile.TarInfo("name")
    member.size, member.type = 10**9, tarfile.GNUTYPE_LONGNAME
    Path("a.tar").write_bytes(member.tobuf())
    with pytest.raises(ClimbError, match="4 MB for its list of members"):
        look("a.tar")


def test_archives_nested_three_deep(product):
    with pytest.raises(ClimbError, match="limit of 2 archives"):
        look(tarred("outer.tar", tarred("inner.tar", zipped(product))))


def test_no_name_in_an_archive_decides_where_a_file_is_written(product, tmp_path, monkeypatch):
    scratch = tmp_path / "deep" / "scratch"
    scratch.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in product.iterdir():
            archive.writestr(f"../../{path.name}", path.read_bytes())
    before = set(tmp_path.rglob("*"))
    assert look("a.zip").physical == pytest.approx(reflectance(3))
    assert set(tmp_path.rglob("*")) == before


def test_a_link_in_a_tar_is_not_followed(product):
    image = product / f"{ENMAP}-SPECTRAL_IMAGE.TIF"
    image.symlink_to(image.rename("elsewhere.tif").absolute())
    with pytest.raises(ClimbError, match="has no SPECTRAL_IMAGE"):
        look(tarred("a.tar", *product.iterdir()))


def test_an_image_in_a_product_cannot_point_to_other_files(product):
    other = write("other.tif", reflectance(3), grid(3)).absolute()
    source = f"<SimpleSource><SourceFilename>{other}</SourceFilename></SimpleSource>"
    (product / f"{ENMAP}-SPECTRAL_IMAGE.TIF").write_text(
        f'<VRTDataset rasterXSize="18" rasterYSize="12"><VRTRasterBand>{source}</VRTRasterBand></VRTDataset>'
    )
    with pytest.raises(ClimbError, match=r"SPECTRAL_IMAGE\.TIF: cannot be opened"):
        look(zipped(product))


def test_nor_can_an_array_in_hdf5():
    path, _ = deliveries.emit(reflectance(3), NM)
    path.with_name("other.nc").write_bytes(path.read_bytes())
    with h5py.File(path, "r+") as file:
        del file["reflectance"]
        file["reflectance"] = h5py.ExternalLink("other.nc", "reflectance")
    with pytest.raises(ClimbError, match="lies in another file"):
        look(path)


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz"])
def test_a_download_that_was_cut_short(product, name):
    path = zipped(product).rename(name) if name == "a.zip" else tarred(name, *sorted(product.iterdir()))
    whole = path.read_bytes().rstrip(b"\0")
    path.write_bytes(whole[: len(whole) * 9 // 10])
    with pytest.raises(ClimbError, match=f"{name}.*truncated"):
        look(path)


def test_a_tar_that_ends_between_two_members_is_cut_short_too():
    folder = deliveries.landsat(reflectance(7))
    path = tarred("a.tar", *sorted(folder.iterdir()))
    with tarfile.open(path) as archive:
        end = next(member.offset for member in archive if "SR_B5" in member.name)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(ClimbError, match=r"a\.tar.*truncated"):
        look(path)


def test_an_archive_of_plain_rasters_says_how_to_name_one():
    Path("bands").mkdir()
    write("bands/may.tif", reflectance(1), grid()), write("bands/june.tif", reflectance(1), grid())
    with pytest.raises(ClimbError, match=r"such as (\S+)\.$") as refusal:
        look(zipped("bands"))
    assert look(str(refusal.value).split()[-1][:-1]).stored == pytest.approx(reflectance(1))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "declares XML entities"),
        ('<!DOCTYPE a [<!ENTITY b SYSTEM "notes.txt">]><a>&b;</a>', "declares XML entities"),
        ("<a>" * 41 + "</a>" * 41, "limit of 40 levels"),
        ("<a>" + "<b/>" * 100 + "</a>", "limit of 100 elements"),
        ('<?xml version="1.0" encoding="none"?><a/>', "not valid XML"),
    ],
    ids=["entity", "external entity", "depth", "elements", "encoding"],
)
def test_xml_limits(product, monkeypatch, text, words):
    monkeypatch.setattr(documents, "MOST_ELEMENTS", 100)
    (product / f"{ENMAP}-METADATA.XML").write_text(text)
    for path in (product, product / f"{ENMAP}-SPECTRAL_IMAGE.TIF"):
        with pytest.raises(ClimbError, match=f"METADATA.XML: .*{words}"):
            look(path)


def test_xml_that_unpacks_to_more_than_the_limit():
    with tarfile.open("a.tar.gz", "w:gz", compresslevel=1) as archive:
        member = tarfile.TarInfo("MTD_MSIL2A.xml")
        member.size = documents.MOST_XML_BYTES + 1
        archive.addfile(member, io.BytesIO(bytes(member.size)))
    with pytest.raises(ClimbError, match="limit of 32 MB for XML"):
        look("a.tar.gz")


def test_a_damaged_stored_member_is_named_and_an_unused_one_does_no_harm():
    archive = zipped(deliveries.sentinel2(reflectance(10)))

    def damage(layer):
        with zipfile.ZipFile(archive) as listing:
            member = next(info for info in listing.infolist() if layer in info.filename)
            whole, data = archive.read_bytes(), listing.read(member)
        archive.write_bytes(whole.replace(data, data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]))
        return member.filename

    damage("TCI")
    assert not look(archive).missing
    member = damage("B04")
    for path in (archive, f"/vsizip/{archive}/{member}"):
        with pytest.raises(ClimbError, match=r"B04_10m\.jp2: .*damaged"):
            look(path)


def test_the_tiles_of_an_order_are_mosaicked():
    cube = reflectance(3)
    west, east = (
        deliveries.tanager(cube[..., :10], NM),
        deliveries.tanager(cube[..., 8:], NM, right=24, second=52),
    )
    Path("terms").mkdir()
    Path("terms/licence.txt").write_text("No product")
    order = tarred("order.tar.gz", tarred("west.tar", west), tarred("east.tar", east), zipped("terms"))
    assert look(order).stored == pytest.approx(cube)


@pytest.mark.parametrize("ending", [".jp2", ".tif", ".zip", ".h5", ".nc", ".tar.gz", ""])
@pytest.mark.parametrize("content", ["GeoTIFF", "JPEG 2000", "zip", "tar.gz", "gzip"])
def test_content_counts_for_more_than_the_ending(content, ending):
    cube = np.rint(1e4 * reflectance(3))
    Path("order").mkdir()
    image = write("order/image.tif", cube, grid(), (), "uint16")
    builders = {
        "GeoTIFF": image.read_bytes,
        "JPEG 2000": lambda: deliveries.jpeg2000(Path("x.jp2"), cube, grid()).read_bytes(),
        "zip": lambda: zipped("order").read_bytes(),
        "tar.gz": lambda: tarred("x.tgz", image).read_bytes(),
        "gzip": lambda: gzip.compress(image.read_bytes()),
    }
    Path(f"download{ending}").write_bytes(builders[content]())
    seen = look(f"download{ending}")
    assert np.array_equal(seen.stored, cube) and seen.file.grid.transform == grid()


def test_an_image_in_an_archive_keeps_its_side_files():
    Path("order").mkdir()
    write_envi("order/cube", 1e4 * reflectance(3), wavelength=NM, header="order/cube.hdr")
    assert look(zipped("order")).each("wavelength") == NM


@pytest.mark.parametrize("name", ["{}.txt", "{}_metadata.json", "{}_3B_udm2.tif", "{}-QL_VNIR.TIF"])
def test_the_search_through_members_is_not_quadratic(name):
    """Counts Python's calls, which do not depend on the machine."""
    calls = []
    for count in (100, 200, 300):
        with zipfile.ZipFile("a.zip", "w") as archive:
            archive.write(write("image.tif", reflectance(3), grid()))
            for number in range(count):
                archive.writestr(name.format(1000 * count + number), "{}")
        with cProfile.Profile() as profile:
            look("a.zip")
        calls.append(sum(entry.callcount for entry in profile.getstats()))
    assert calls[2] < 1.6 * calls[1]
