"""Tiny products, written from each format's specification, around pixels that the test chooses."""

import hashlib
import json
import struct
import tarfile
import warnings
import zipfile

import h5py
import numpy as np
import rasterio


def speckle(*shape, seed=0):
    """Complex whole numbers, which every format stores exactly."""
    i, q = np.random.default_rng(seed).normal(0, 100, (2, *shape)).round()
    return (i + 1j * q).astype(np.complex64)


def iq(pixels, dtype="i2"):
    return np.stack([pixels.real, pixels.imag], axis=-1).astype(dtype)


def power(looks=4.4, mean=0.05, shape=(1, 128, 128), seed=0):
    """Multi-looked intensity of even ground."""
    return np.random.default_rng(seed).gamma(looks, mean / looks, shape).astype("f4")


def write_raster(path, bands, driver="GTiff", names=(), tags=None, scales=None, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = bands.shape
    profile = {"dtype": bands.dtype, "count": count, "height": height, "width": width} | profile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", driver=driver, **profile) as raster:
            raster.update_tags(**(tags or {}))
            if names:
                raster.descriptions = names
            if scales:
                raster.scales = scales
            raster.write(bands)
    return path


def write_phoenix(path, pixels):
    block = np.stack([np.abs(pixels), np.angle(pixels)]).astype(">f4").tobytes()
    header = (
        "\n[PhoenixHeaderVer01.04]\nPhoenixHeaderLength= #####\nnative_header_length= 0\n"
        f"Chip_MD5_CheckSum= {hashlib.md5(block).hexdigest()}\n"
        f"NumberOfColumns= {pixels.shape[1]}\nNumberOfRows= {pixels.shape[0]}\n"
        "Polarization= HH\n[EndofPhoenixHeader]\n"
    )
    path.write_bytes(header.replace("#####", f"{len(header):05}").encode() + block)
    return path


def write_cosar(path, pixels):
    rows, cols = pixels.shape
    line = 4 * (cols + 2)
    header = struct.pack(">7I4sI", line * (rows + 4), 0, cols, rows, 1, line, rows + 4, b"CSAR", 1)
    lines = (struct.pack(">2I", 1, cols) + iq(row, ">i2").tobytes() for row in pixels)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header.ljust(4 * line, b"\0") + b"".join(lines))
    return path


def write_terrasarx(folder, pixels):
    images = ""
    constants = "".join(
        _xml(calibrationConstant=_xml(polLayer=name, calFactor=factor))
        for name, factor in (("VV", 1), ("HH", 0.02))
    )
    for name, layer in zip(("HH", "VV"), pixels, strict=True):
        write_cosar(folder / "IMAGEDATA" / f"IMAGE_{name}_SRA_strip_005.cos", layer)
        images += (
            f"<imageData><polLayer>{name}</polLayer><file><location><path>IMAGEDATA</path>"
            f"<filename>IMAGE_{name}_SRA_strip_005.cos</filename></location></file></imageData>"
        )
    write_raster(folder / "AUXRASTER" / "MAPPING.tif", np.ones((1, 8, 8), "u1"))
    (folder / "TSX1_SAR__SSC______SM_D_SRA.xml").write_text(
        f"<level1Product><productComponents>{images}</productComponents><productInfo>"
        "<imageDataInfo><imageDataType>COMPLEX</imageDataType></imageDataInfo>"
        "<acquisitionInfo><lookDirection>LEFT</lookDirection></acquisitionInfo><sceneInfo>"
        "<sceneCenterCoord><incidenceAngle>30</incidenceAngle></sceneCenterCoord></sceneInfo>"
        f"</productInfo><calibration>{constants}</calibration>"
        "<productSpecific><complexImageInfo><projectedSpacingAzimuth>2</projectedSpacingAzimuth>"
        "<projectedSpacingRange><slantRange>0.9</slantRange></projectedSpacingRange>"
        "</complexImageInfo></productSpecific></level1Product>"
    )
    return folder


def write_radarsat2(folder, pixels, gain=4.0):
    images, cols = "", pixels.shape[2]
    for name, layer in zip(("HH", "VV"), pixels, strict=True):
        write_raster(folder / f"imagery_{name}.tif", iq(layer).transpose(2, 0, 1))
        images += (
            f'<fullResolutionImageData pole="{name}">imagery_{name}.tif</fullResolutionImageData>'
        )
    (folder / "lutSigma.xml").write_text(
        f"<lut><offset>0</offset><gains>{f'{gain} ' * cols}</gains></lut>"
    )
    (folder / "product.xml").write_text(
        '<product xmlns="http://www.rsi.ca/rs2/prod/xml/schemas"><imageAttributes>'
        "<rasterAttributes><dataType>Complex</dataType>"
        f"<numberOfSamplesPerLine>{cols}</numberOfSamplesPerLine></rasterAttributes>"
        '<lookupTable incidenceAngleCorrection="Sigma Nought">lutSigma.xml</lookupTable>'
        f"{images}</imageAttributes></product>"
    )
    return folder


def write_capella(path, pixels, geometry=None):
    image = {
        "scale_factor": 0.5,
        "radiometry": "beta_nought",
        "center_pixel": {"incidence_angle": 30},
        "image_geometry": geometry or {"type": "slant_plane"},
    }
    radar = {"transmit_polarization": "H", "receive_polarization": "H"}
    collect = {"platform": "capella-9", "image": image, "radar": radar}
    tags = {"TIFFTAG_IMAGEDESCRIPTION": json.dumps({"product_type": "SLC", "collect": collect})}
    return write_raster(path, pixels[None], dtype="complex_int16", tags=tags)


def write_cosmo(path, pixels):
    with h5py.File(path, "w") as file:
        file.attrs["Mission ID"] = np.bytes_("CSK")
        file.attrs.update(
            {
                "Look Side": np.bytes_("RIGHT"),
                "Columns Order": np.bytes_("FAR-NEAR"),
                "Rescaling Factor": 5.0,
                "Range Spreading Loss Compensation Geometry": np.bytes_("ELLIPSOID"),
                "Reference Slant Range": 1e3,
                "Reference Slant Range Exponent": 1.5,
                "Incidence Angle Compensation Geometry": np.bytes_("ELLIPSOID"),
                "Reference Incidence Angle": 30.0,
                "Calibration Constant Compensation Flag": 0,
            }
        )
        for group, name, layer in zip(("S01", "S02"), ("HH", "VV"), pixels, strict=True):
            file[f"{group}/SBI"], file[f"{group}/QLK"] = iq(layer), np.ones((8, 8), "u1")
            file[group].attrs["Polarisation"] = np.bytes_(name)
            file[group].attrs["Calibration Constant"] = 2e9
            file[f"{group}/SBI"].attrs.update({"Line Spacing": 2.0, "Column Spacing": 1.5})
    return path


def write_polsarpro(folder, elements, polar_type="full"):
    folder.mkdir(parents=True)
    for name, values in elements.items():
        values.astype("<c8" if name[0] == "s" else "<f4").tofile(folder / f"{name}.bin")
    fields = {
        "Nrow": len(values),
        "Ncol": values.shape[1],
        "PolarCase": "monostatic",
        "PolarType": polar_type,
    }
    (folder / "config.txt").write_text("---------\n".join(f"{k}\n{v}\n" for k, v in fields.items()))
    return folder


def write_raw_vrt(path, pixels):
    iq(pixels, ">i2").tofile(path.with_suffix(".bin"))
    rows, cols = pixels.shape
    path.write_text(
        f'<VRTDataset rasterXSize="{cols}" rasterYSize="{rows}">'
        '<VRTRasterBand band="1" dataType="CInt16" subClass="VRTRawRasterBand">'
        f'<SourceFilename relativeToVRT="1">{path.stem}.bin</SourceFilename>'
        "<ByteOrder>MSB</ByteOrder></VRTRasterBand></VRTDataset>"
    )
    return path


def _xml(**elements):
    return "".join(f"<{name}>{content}</{name}>" for name, content in elements.items())


def _sentinel1_annotation(name, rows, cols, bursts):
    time, lines = "2021-04-01T05:26:24.000000", rows // bursts if bursts else 0
    burst = _xml(
        azimuthTime=time,
        firstValidSample="-1" + " 2" * (lines - 1),
        lastValidSample="-1" + f" {cols - 2}" * (lines - 1),
    )
    fm_rate = _xml(azimuthTime=time, t0=0.005, azimuthFmRatePolynomial="-2300 0 0")
    doppler = _xml(azimuthTime=time, t0=0.005, dataDcPolynomial="10 0 0")
    image = _xml(
        productFirstLineUtcTime=time,
        slantRangeTime=0.005,
        azimuthTimeInterval=0.002,
        azimuthPixelSpacing=10,
        rangePixelSpacing=2.5 if bursts else 10,
        incidenceAngleMidSwath=30,
        numberOfLines=rows,
        numberOfSamples=cols,
    )
    kind = "SLC" if bursts else "GRD"
    product = _xml(
        adsHeader=_xml(
            missionId="S1A", productType=kind, polarisation=name, mode="IW", swath="IW1"
        ),
        generalAnnotation=_xml(
            productInformation=_xml(
                rangeSamplingRate=6.4e7, radarFrequency=5.4e9, azimuthSteeringRate=1.6
            ),
            orbitList=_xml(orbit=_xml(time=time, velocity=_xml(x=7500, y=0, z=0))),
            azimuthFmRateList=_xml(azimuthFmRate=fm_rate),
        ),
        imageAnnotation=_xml(imageInformation=image),
        dopplerCentroid=_xml(dcEstimateList=_xml(dcEstimate=doppler)),
        swathTiming=_xml(
            linesPerBurst=lines, samplesPerBurst=cols, burstList=_xml(burst=burst) * bursts
        ),
    )
    return _xml(product=product)


def write_safe(folder, pixels, bursts=0, version="003.52"):
    """VV and VH. The σ⁰ gain is 100 + row + 2·col, and the noise power is 400 + 10·col.

    A burst's first line and edges are invalid.
    """
    _, rows, cols = pixels.shape
    (folder / "annotation" / "calibration").mkdir(parents=True)
    vectors = "".join(
        _xml(
            calibrationVector=_xml(
                line=n, pixel=f"0 {cols}", sigmaNought=f"{100 + n} {100 + n + 2 * cols}"
            )
        )
        for n in (-5, rows + 5)
    )
    objects = ""
    for name, layer in zip(("VV", "VH"), pixels, strict=True):
        stem, dtype = f"s1a-iw1-{name.lower()}-001", "complex_int16" if bursts else "uint16"
        tiff = write_raster(folder / "measurement" / f"{stem}.tiff", layer[None], dtype=dtype)
        (folder / f"annotation/{stem}.xml").write_text(
            _sentinel1_annotation(name, rows, cols, bursts)
        )
        table = _xml(calibration=_xml(calibrationVectorList=vectors))
        (folder / f"annotation/calibration/calibration-{stem}.xml").write_text(table)
        vector = _xml(line=0, pixel=f"0 {cols}", noiseLut=f"400 {400 + 10 * cols}")
        table = _xml(noise=_xml(noiseVectorList=_xml(noiseVector=vector)))
        (folder / f"annotation/calibration/noise-{stem}.xml").write_text(table)
        location = f'<fileLocation href="./measurement/{stem}.tiff"/>'
        checksum = _xml(checksum=hashlib.md5(tiff.read_bytes()).hexdigest())
        objects += _xml(dataObject=_xml(byteStream=location + checksum))
    (folder / "manifest.safe").write_text(
        '<XFDU xmlns:safe="http://www.esa.int/safe/sentinel-1.0">'
        f'<safe:software name="Sentinel-1 IPF" version="{version}"/>'
        f"{_xml(dataObjectSection=objects)}</XFDU>"
    )
    return folder


def zip_folder(folder, compression=zipfile.ZIP_DEFLATED):
    path = folder.with_name(f"{folder.name}.zip")
    with zipfile.ZipFile(path, "w", compression) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, file.relative_to(folder.parent))
    return path


def tar_folder(folder, mode="w:gz"):
    path = folder.with_name(f"{folder.name}.tar{'.gz' * mode.endswith('gz')}")
    with tarfile.open(path, mode) as archive:
        archive.add(folder, folder.name)
    return path


def write_sicd(path, template, pixel_type, stored, amplitudes=None):
    """sarkit's writer, with the XML of the SICD at `template`."""
    import sarkit.sicd

    with template.open("rb") as file:
        metadata = sarkit.sicd.NitfReader(file).metadata
    image = sarkit.sicd.ElementWrapper(metadata.xmltree.getroot())["ImageData"]
    image["PixelType"], (image["NumRows"], image["NumCols"]) = pixel_type, stored.shape[:2]
    if amplitudes is not None:
        image["AmpTable"] = amplitudes
    dtype = sarkit.sicd.PIXEL_TYPES[pixel_type]["dtype"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with path.open("wb") as file, sarkit.sicd.NitfWriter(file, metadata) as writer:
            writer.write_image(stored.view(dtype)[..., 0])
    return path
