"""Public files of real measurements, downloaded from their authors' repositories."""

import difflib
import os
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import pooch

from .._utils.atomic import atomic_path

FOLDER_VARIABLE = "EELS_INPAINT_DATA"
#: GitHub serves each file of a commit here, as REPOSITORY/COMMIT/PATH.
SERVER = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    """Where a file is published. A commit never changes, so neither does the file's SHA-256 hash."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def url(self) -> str:
        return f"{SERVER}/{self.repository}/{self.commit}/{quote(self.path)}"


#: The authors and licences of these files are listed in docs/citing.md.
SOURCES = {
    "cuzn.hspy": Source(
        "hyperspy/exspy-demos",
        "927d1f21b3b8aba4e2e622c2e621d3d9d5542d1c",
        "EELS/datasets/CuZn_EELS_mapping_tutorial.hspy",
        "0405fc47a562ec5edad67576ab5c39331fa904b800026c03c897d23345a67c07",
    ),
    "cuzn_haadf.hspy": Source(
        "hyperspy/exspy-demos",
        "927d1f21b3b8aba4e2e622c2e621d3d9d5542d1c",
        "EELS/datasets/CuZn_HAADF.hspy",
        "1b4ad7125c1be0a9c5ad1666950e2ecd95ea17b07405591a4da1623eb26ccbce",
    ),
    "lattice_haadf.dm4": Source(
        "etienne-monier/inpystem",
        "7914008374d0eb32362c447052de1af2b1ea9fa9",
        "DATA/HR-sample/spim4-2-df-manualy aligned image.dm4",
        "dbff6db571ca531097660009144db8f4f0ac6a503799362794391b3c03186561",
    ),
    "lsmo_line.hspy": Source(
        "hyperspy/exspy-demos",
        "927d1f21b3b8aba4e2e622c2e621d3d9d5542d1c",
        "EELS/datasets/LSMO_STO_linescan.hspy",
        "f528d1e18c095a94f6dd74a2f446496f3636b17f698dbc4e61e8aa0315f3fa71",
    ),
    "lsmo_line_low_loss.hspy": Source(
        "hyperspy/exspy-demos",
        "927d1f21b3b8aba4e2e622c2e621d3d9d5542d1c",
        "EELS/datasets/LSMO_STO_linescan_low_loss.hspy",
        "ce544706147072fae55a12a0d74973124d8cb116fddd0556adb7ad0e275d1d71",
    ),
    "no_spectrum_image.dm3": Source(
        "hyperspy/rosettasciio",
        "bc254db14cd7d4d23169b11aeb622a0a7eac1fbe",
        "rsciio/tests/data/digitalmicrograph/2D/multi_signal.dm3",
        "cd025111a163cad9ef6fb0331b740ddefa2f7024c3f691723bd5235a313aa12e",
    ),
    "orsay_path_51x51.mat": Source(
        "etienne-monier/2018-IEEE-TCI-reconstruction",
        "86874fe8f1769fc1d4f9f9016484303bd7114336",
        "real_data/path.mat",
        "a3971447eabb0bbbd4970283cdfd34eddef7e4400524983a01fdc5c22c2bb3ce",
    ),
    "particles.hspy": Source(
        "LumiSpy/DPG2026-Tutorial",
        "a170c932276eb1f97358f561511830a539201f43",
        "data/coreloss_map1_aligned_binned.hspy",
        "13661006e08e1b938a795042ac049d75b7f21be920fbb82884f2a359bb6144d4",
    ),
    "particles_haadf.npy": Source(
        "LumiSpy/DPG2026-Tutorial",
        "a170c932276eb1f97358f561511830a539201f43",
        "data/HADFmap1.npy",
        "664509fd6f7f25e55e734e8f7ac39e4719eea7de4ef5b71ea924b87a48f7c919",
    ),
    "random_scan.csv": Source(
        "hyperspy/rosettasciio",
        "bc254db14cd7d4d23169b11aeb622a0a7eac1fbe",
        "rsciio/tests/data/mrc/ROI_Random_Scan_scan_coordinates.csv",
        "396f6686f31d9bf53cbe9d55524811512ff28319862eaedb1f20bed5cac0fdb9",
    ),
    "repeated_scan.csv": Source(
        "hyperspy/rosettasciio",
        "bc254db14cd7d4d23169b11aeb622a0a7eac1fbe",
        "rsciio/tests/data/mrc/Custom_scan_coordinates.csv",
        "4f46d3cbc6d956433d474dcaef7802795a0e63142e55d8cd4256ffa288911157",
    ),
    "silicon_with_zero_loss.dm3": Source(
        "vcangadi1/EELS_Hyperspy",
        "01f9794f56e2194462fdbf755df3066175e23f0e",
        "EELS Spectrum Image 16x16 0.2s 0.3eV 0offset.dm3",
        "716eff2bfba750bfb8378c4fed1a90af80ac6ad3c2a864c0b49859e5d9f8af87",
    ),
    "strip.dm3": Source(
        "pycroscopy/SciFiDatasets",
        "0c977f2f0db47514f3b0c0c79ad698ddc8fddd71",
        "data/microscopy/em/tem/DMReader_SpectrumImage_SI-EELS.dm3",
        "cd38e33895da5c58f411e83979376913276387d6aa6085834576f552f8bf8bfe",
    ),
    "tiny.dm4": Source(
        "hyperspy/rosettasciio",
        "bc254db14cd7d4d23169b11aeb622a0a7eac1fbe",
        "rsciio/tests/data/digitalmicrograph/3D/EELS_SI.dm4",
        "f9b8203f384cc355437594b649d4ea3a12cddeb231ebb65508a841a379fa171a",
    ),
}


def real(name: str) -> Path:
    """Return the path of a public file of real data, and download the file on first use.

    The file comes from its authors' repository on GitHub, and remains theirs, under their licence. It is
    kept in your cache folder, or in the folder that the environment variable ``EELS_INPAINT_DATA`` names.
    A file that is already there is checked against its hash, and needs no network.

    Parameters
    ----------
    name : str
        The name of the file, with or without its suffix. The spectrum images are ``"strip"``, ``"cuzn"``,
        ``"particles"`` and ``"silicon_with_zero_loss"``. ``"lsmo_line"`` and ``"lsmo_line_low_loss"`` are a
        dual-EELS line scan. The error for an unknown name lists all names.

    Returns
    -------
    pathlib.Path
        The file, to pass to ``eels_inpaint.fit`` or ``eels_inpaint.load``.

    Raises
    ------
    ValueError
        If the name is unknown, or the file is not the one that its authors published.
    OSError
        If the file cannot be downloaded or written.
    """
    file_name = _find_file_name(name)
    source = SOURCES[file_name]
    path = data_folder() / file_name
    if not path.exists():
        _download(source, path)
    if pooch.file_hash(str(path)) != source.sha256:
        # It may be the user's own work under the same name, so it is not ours to replace.
        raise ValueError(
            f"{path} is not the file published at {source.url}: its SHA-256 hash differs. It was left as "
            f"it is. Move it away, or name another folder in {FOLDER_VARIABLE}."
        )
    return path


def data_folder() -> Path:
    """The folder that holds the downloaded files. It may not exist yet."""
    folder = os.environ.get(FOLDER_VARIABLE) or pooch.os_cache("eels_inpaint")
    return Path(folder).expanduser().absolute()


def _find_file_name(name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"`name` is a string, such as 'lsmo_line'; not {name!r}.")
    if name in SOURCES:
        return name
    file_names = {Path(file_name).stem: file_name for file_name in SOURCES}
    if name in file_names:
        return file_names[name]
    similar = difflib.get_close_matches(name, file_names, n=1)
    hint = f" Did you mean {similar[0]!r}?" if similar else ""
    raise ValueError(f"There is no example {name!r}.{hint} The names are {', '.join(sorted(file_names))}.")


def _download(source: Source, path: Path) -> None:
    """Fetch the file under a hidden name. It becomes `path` only when it is whole and its hash is right."""
    download = pooch.HTTPDownloader()
    try:
        with atomic_path(path, overwrite=False) as draft:
            download(source.url, str(draft), None)
            if pooch.file_hash(str(draft)) != source.sha256:
                raise ValueError(
                    f"What came from {source.url} is not the published file: its SHA-256 hash differs. "
                    f"Nothing was kept in {path.parent}. A proxy or a login page may have answered instead."
                )
    except OSError as error:  # the errors of the network are of this kind too
        if path.exists():
            return  # another process was quicker, and the caller checks its file
        raise OSError(
            f"Could not download {source.url} into {path.parent} ({type(error).__name__}). If this "
            f"machine has no network, fetch that address elsewhere, and put it in that folder as "
            f"{path.name}. {FOLDER_VARIABLE} names another folder."
        ) from error
