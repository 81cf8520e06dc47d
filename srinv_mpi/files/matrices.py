"""Stored matrices, in any format."""

from srinv_mpi.files.failures import reading
from srinv_mpi.files.locate import is_bed, locate, source_files, split_spec
from srinv_mpi.files.matrix import StoredMatrix

__all__ = ["StoredMatrix", "holds_genotypes", "is_streamed", "open_stored_matrix", "source_files"]


def open_stored_matrix(path: str, encoding: str | None = None) -> StoredMatrix:
    """`K.h5:/name`, `K.mat:name` and the like choose among several arrays."""
    location = locate(path, encoding)
    with reading(location.spec):
        if location.format in ("text", "xlsx"):
            from srinv_mpi.files.text.matrix import read_text_matrix

            return read_text_matrix(location)
        if location.format == "gcta":
            from srinv_mpi.files.binary.gcta import GctaMatrix

            return GctaMatrix(location)
        if location.format == "plink":
            from srinv_mpi.files.binary.plink import read_plink_matrix

            return read_plink_matrix(location)
        if location.format == "parquet":
            from srinv_mpi.files.binary.parquet import read_parquet_matrix

            return read_parquet_matrix(location)
        from srinv_mpi.files.binary.matrix import open_array_matrix

        return open_array_matrix(location)


def holds_genotypes(path: str) -> bool:
    return is_bed(split_spec(path)[0])


def is_streamed(path: str) -> bool:
    """Whether each process can read its own rows; if not, one should parse it for all."""
    location = locate(path)
    if location.format != "hdf5":
        return location.format in ("npy", "gcta")
    from srinv_mpi.files.binary.matrix import holds_dense_matrix

    with reading(location.spec):
        return holds_dense_matrix(location)
