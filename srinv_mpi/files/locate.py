"""From what the user typed to a file, the part of it that is meant, and its format."""

import importlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from srinv_mpi.base import InputError
from srinv_mpi.files.failures import reading

_COMPRESSORS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma"}
_COMPRESSORS |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
BED_SIGNATURE = b"\x6c\x1b\x01"
_SIGNATURES = {
    BED_SIGNATURE: "bed",
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    b"SIMPLE  =": "fits",
    b"MATLAB 5.0": "mat",
    b"PK\x03\x04": "zip",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: decompress it first",
    b"\x80\x04\x95": "a pickle, which is never loaded: save it as .npy or CSV",
    b"\x80\x05\x95": "a pickle, which is never loaded: save it as .npy or CSV",
    b"CDF\x05": "in netCDF's format CDF-5: convert it with nccopy -k nc4",
    b"\x0e\x03\x13\x01": "an HDF4 file: convert it with h4toh5",
    b"ARROW1": "an Arrow or Feather file: save it as Parquet",
    b"version https://git-lfs": "a Git LFS pointer, not the data: run git lfs pull",
    b"\x6c\x1b\x00": "a .bed in the old order, by samples: rewrite it with plink --make-bed",
    b"##fileformat=VCF": "a VCF: convert it with plink2 --vcf FILE --make-bed --max-alleles 2",
    b"BCF\x02": "a BCF: convert it with plink2 --bcf FILE --make-bed --max-alleles 2",
}
_UNSUPPORTED |= dict.fromkeys(
    (b"\x6c\x1b%c" % mode for mode in (2, 3, 4, 0x10, 0x11, 0x20, 0x21)),
    "a .pgen: convert it with plink2 --pfile PREFIX --make-bed --max-alleles 2",
)
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".parquet", ".fits", ".xlsx")
_KINSHIP = re.compile(r"(.*\.(grm|rel|mibs|king))(\.bin|\.sp)?(\.gz|\.bz2|\.xz)?", re.IGNORECASE)
_FORMATS_WITH_PARTS = ("hdf5", "npz", "mat", "xlsx", "fits", "netcdf3")


@dataclass(frozen=True)
class Location:
    spec: str  # as typed, for messages
    file: Path
    part: str
    format: str
    encoding: str | None = None  # of text, if the user names it


def locate(spec: str, encoding: str | None = None) -> Location:
    spec = os.fspath(spec)
    try:
        "".encode(encoding or "ascii")
    except LookupError:
        raise InputError(f"{encoding!r} is no encoding: name one such as cp1251") from None
    with reading(spec):
        file, part = split_spec(spec)
        if not file.exists():
            raise InputError(f"cannot read {spec}: no such file")
        if not file.is_file():
            what = "a folder" if file.is_dir() else "a pipe or a device, not a file"
            raise InputError(f"cannot read {spec}: it is {what}")
        if file.stat().st_size == 0:
            raise InputError(f"{spec} is empty")
        found = _format_of(file, spec)
    if part and found not in _FORMATS_WITH_PARTS:
        raise InputError(f"{file} has no parts to choose from: leave out ':{part}'")
    return Location(spec, file, part, found, encoding)


def split_spec(spec: str) -> tuple[Path, str]:
    """The file and what follows its colon. A name may itself hold colons."""
    spec = os.path.expanduser(spec)
    if os.path.isfile(spec):
        return Path(spec), ""
    for colon in reversed([at for at, letter in enumerate(spec) if letter == ":"]):
        if os.path.isfile(spec[:colon]):
            return Path(spec[:colon]), spec[colon + 1 :]
    for ending in (".grm.bin", ".bin"):  # GCTA users name a matrix by its prefix
        if (spec + ending).endswith(".grm.bin") and os.path.isfile(spec + ending):
            return Path(spec + ending), ""
    if not os.path.exists(spec) and os.path.isfile(spec + ".bed"):  # and so do PLINK's
        return Path(spec + ".bed"), ""
    return Path(spec), ""


def source_files(path: str) -> list[Path]:
    """The real files behind an input, be it a table or a matrix."""
    file = split_spec(os.fspath(path))[0]
    return [file, *filter(None, [id_file(file)]), *([beside(file, ".bim")] if is_bed(file) else [])]


def is_bed(file: Path) -> bool:
    return file.suffix.lower() == ".bed"


def beside(file: Path, suffix: str) -> Path:
    return file.with_suffix(suffix.upper() if file.suffix.isupper() else suffix)


def id_file(file: Path) -> Path | None:
    """Where the ids would be, if it is named like a relationship matrix of GCTA or PLINK."""
    if is_bed(file):
        return beside(file, ".fam")
    if not (found := _KINSHIP.fullmatch(file.name)):
        return None
    return file.with_name(found[1] + (".ID" if found[2].isupper() else ".id"))


def open_decompressed(file: Path) -> IO[bytes]:
    module = _compressor(file)
    return importlib.import_module(module).open(file, "rb") if module else file.open("rb")


def is_compressed(file: Path) -> bool:
    return _compressor(file) is not None


def _compressor(file: Path) -> str | None:
    with file.open("rb") as stream:
        head = stream.read(8)
    return next((module for mark, module in _COMPRESSORS.items() if head.startswith(mark)), None)


def _format_of(file: Path, spec: str) -> str:
    """The content decides, because extensions are often missing or wrong."""
    name = file.name.lower()
    if name.endswith(".grm.n.bin"):
        raise InputError(f"{spec} holds GCTA's counts of markers: name the .grm.bin file")
    if name.endswith(".grm.bin"):
        return "gcta"
    if name.endswith(".rel.bin"):
        return "plink"
    with open_decompressed(file) as stream:
        head = stream.read(4104)
    for mark, what in _UNSUPPORTED.items():
        if head.startswith(mark):
            raise InputError(f"{spec} is {what}")
    found = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    if any(head.startswith(_HDF5_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096)):
        found = "hdf5"
    if found not in (None, "fits", "netcdf3") and _compressor(file):
        raise InputError(f"{spec} is a compressed binary file: decompress it first")
    if found == "bed" and not is_bed(file):
        raise InputError(f"{spec} holds PLINK's genotypes: name it .bed, beside its .bim and .fam")
    if name.endswith(".bgen"):
        raise InputError(f"{spec} is a BGEN file: convert it with plink2 --bgen and --make-bed")
    if found:
        return _zip_format(file, spec) if found == "zip" else found
    if name.endswith(_BINARY_SUFFIXES):
        raise InputError(f"{spec} is not a {file.suffix} file: it is corrupt or misnamed")
    if name.endswith(".mat") and b"\0" in head[:4]:  # version 4 has no signature
        return "mat"
    return "mtx" if b"%matrixmarket" in head[:64].replace(b"\0", b"").lower() else "text"


def _zip_format(file: Path, spec: str) -> str:
    import zipfile

    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "xlsx"
    if any(member.endswith(".npy") for member in members):
        return "npz"
    raise InputError(f"{spec} is a zip archive, but not .npz or .xlsx: unpack it, or save as CSV")
