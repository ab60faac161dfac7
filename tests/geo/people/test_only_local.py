"""Reading a file never opens a connection. Every URL here is that of the test's own server, on the loopback."""

import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rasterio.vrt

from sirfem import InputError, geo

# In a process of its own, since GDAL would keep a thread from answering.
SERVER = """
import socket, sys
listening = socket.socket(fileno=int(sys.argv[1]))
while True:
    connection, _ = listening.accept()
    with open(sys.argv[2], "a") as log:
        log.write("called\\n")
    connection.recv(4096)
    connection.sendall(b"HTTP/1.0 404 Not Found\\r\\nContent-Length: 0\\r\\n\\r\\n")
    connection.close()
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its URL, and the file in which it notes each connection."""
    log = tmp_path_factory.mktemp("server") / "log"
    with socket.create_server(("127.0.0.1", 0)) as listening:
        command = [sys.executable, "-I", "-S", "-c", SERVER, str(listening.fileno()), log]
        with subprocess.Popen(command, pass_fds=[listening.fileno()]) as process:
            yield f"http://127.0.0.1:{listening.getsockname()[1]}", log
            process.kill()


@pytest.fixture
def url(server, monkeypatch):
    """The server's URL, for a test in which nothing may call it."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    address, log = server
    log.write_text("")
    yield address
    assert not log.read_text()


def vrt(source, inside="", band=""):
    named = f"<SourceFilename relativeToVRT='1'>{source}</SourceFilename>" if source else ""
    return f"""<VRTDataset rasterXSize="10" rasterYSize="5"><SRS>EPSG:4326</SRS>
        <GeoTransform>5, 0.1, 0, 45.5, 0, -0.1</GeoTransform>
        <Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>
        <VRTRasterBand dataType="Float64" band="1" {band}>
        <SimpleSource {inside}>{named}<SourceBand>1</SourceBand></SimpleSource></VRTRasterBand></VRTDataset>"""


def service(url):
    return f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/tiles</GetCapabilitiesUrl></GDAL_WMTS>"


def test_the_server_notices_gdal_left_to_itself(url, server, tmp_path):
    for number, text in enumerate((vrt(f"/vsicurl/{url}/seen.tif"), service(url))):
        (path := tmp_path / f"{number}.tif").write_text(text)
        with suppress(rasterio.errors.RasterioError), rasterio.open(path) as file:
            file.read()
        assert server[1].read_text()
        server[1].write_text("")


@pytest.mark.parametrize("form", ["{}/a", "/vsicurl/{}/a", "/vsizip//vsicurl/{}/a.zip/a", 'NETCDF:"{}/a":v'])
@pytest.mark.parametrize("kind", [str, Path])
def test_no_reader_takes_a_url(plot, url, form, kind):
    for read in (plot.field_from_raster, plot.districts, geo.from_mesh, geo.load):
        with pytest.raises(InputError, match=r"not a local file|no raster file|not there"):
            read(kind(form.format(url)))


@pytest.mark.parametrize("ending", ["vrt", "tif", "nc"])
def test_nor_one_inside_a_raster(plot, url, tmp_path, ending):
    (tmp_path / "inner.tif").write_text(vrt(f"/vsicurl/{url}/a.tif"))
    (tmp_path / "service.tif").write_text(service(url))
    for text in [
        vrt(f"{url}/a.tif"),
        vrt(f"/vsicurl/{url}/a.tif"),
        vrt(f"/vsicurl/{url}/a.tif".replace("/", "&#47;")),
        vrt(f"/vsicurl/{url}/a.tif").replace("SourceFilename", "sourcefilename"),
        vrt(f"/vsicurl?url={url.replace('://', '%3A%2F%2F')}"),
        vrt("inner.tif"),
        vrt("service.tif"),
        vrt("", f"SourceFilename='{tmp_path}/service.tif'"),
        vrt(f"a.{ending}"),
        service(url),
    ]:
        (tmp_path / f"a.{ending}").write_text(text)
        with pytest.raises(InputError, match=r"not a local file|a service|does not read|without end"):
            plot.field_from_raster(tmp_path / f"a.{ending}")


@pytest.mark.parametrize("name", ["raster.tif.msk", "raster.tif.OVR", "raster.tif.aux.xml"])
def test_nor_one_beside_a_raster(plot, url, write_raster, name):
    path = write_raster(np.ones((5, 10)), 5, 45.5, 0.1)
    overviews = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{url}/a.tif</MDI></Metadata>'
    path.with_name(name).write_text(
        f"<PAMDataset>{overviews}</PAMDataset>" if "aux" in name else service(url)
    )
    path.with_name("a.vrt").write_text(vrt(path.name))
    for each in (path, path.with_name("a.vrt")):
        with pytest.raises(InputError, match=r"could name a URL|is not opened"):
            plot.field_from_raster(each)


def test_a_mosaic_of_local_tiles_is_read(plot, total, url, write_raster, tmp_path):
    for number in (0, 1):
        write_raster(np.full((5, 5), 1.0 + number), 5 + number / 2, 45.5, 0.1, name=f"Győr & {number}.tif")
    sources = "".join(
        f"""<SimpleSource><SourceFilename relativeToVRT="1">Győr &amp; {number}.tif</SourceFilename>
        <SrcRect xOff="0" yOff="0" xSize="5" ySize="5"/><DstRect xOff="{5 * number}" yOff="0" xSize="5" ySize="5"/>
        </SimpleSource>"""
        for number in (0, 1)
    )
    text = vrt("").replace("<SimpleSource ><SourceBand>1</SourceBand></SimpleSource>", sources)
    (tmp_path / "a.vrt").write_text(text.replace(">2</MDI>", f">{url}</MDI>"), encoding="utf-8")
    (tmp_path / "b.vrt").write_text(vrt("a.vrt"))
    with rasterio.open(tmp_path / "a.vrt") as file, rasterio.vrt.WarpedVRT(file, crs=4326) as warped:
        rasterio.shutil.copy(warped, tmp_path / "c.vrt", driver="VRT")
    for name in ("a.vrt", "b.vrt", "c.vrt"):
        assert total(plot.population_from_raster(tmp_path / name, "count")) == pytest.approx(75, rel=1e-4)


def test_nor_one_inside_a_map_or_a_mesh(url, tmp_path):
    layer = f"<OGRVRTLayer name='a'><SrcDataSource>{url}/a</SrcDataSource></OGRVRTLayer>"
    pointer = f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>"
    link = f"<NetworkLink><Link><href>{url}/a.kml</href></Link></NetworkLink>"
    for name, text in [
        ("a.vrt", pointer),
        ("a.shp", pointer),
        ("a.kml", f"<kml/>{pointer}"),
        ("b.kml", f"<kml><Document>{link}</Document></kml>"),
    ]:
        (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match=r"not a GIS file|not fetched|no link is followed"):
            geo.from_boundary(tmp_path / name, 10)
    item = f"<DataItem Format='HDF' Dimensions='3 2'>{url}/a.h5:/a</DataItem>"
    (tmp_path / "a.xdmf").write_text(
        f"<Xdmf><Grid><Topology>{item}</Topology><Geometry>{item}</Geometry></Grid></Xdmf>"
    )
    with pytest.raises(InputError, match="not beside it"):
        geo.from_mesh(tmp_path / "a.xdmf")
    ring = "<outerBoundaryIs><LinearRing><coordinates>0,0 1,0 1,1 0,0</coordinates></LinearRing></outerBoundaryIs>"
    (tmp_path / "c.kml").write_text(
        f"""<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{link}<Placemark><styleUrl>{url}/s.kml#s</styleUrl>
        <ExtendedData><SchemaData schemaUrl="{url}/s.kml#s"/></ExtendedData>
        <Polygon>{ring}</Polygon></Placemark></Document></kml>"""
    )
    assert geo.from_boundary(tmp_path / "c.kml", 20).area == pytest.approx(6155, rel=0.01)


def test_proj_fetches_no_grid_though_its_network_is_on(url, monkeypatch):
    monkeypatch.setenv("PROJ_NETWORK_ENDPOINT", url)
    program = (
        "import numpy, pyproj; from sirfem.geo import globe; assert pyproj.network.is_network_enabled();"
        "print(globe.transform_points(numpy.array([[4e5, 3e5]]), pyproj.CRS(27700), globe.LONLAT).round(1))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"PROJ_NETWORK": "ON"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["[[-2.", "52.6]]"], done.stderr
