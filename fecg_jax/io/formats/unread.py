"""Formats that are recognised but not read, so that an error can name the format and a way to convert it."""

import re
from typing import NamedTuple


class Unread(NamedTuple):
    """A format's name and suffixes, a pattern for its first bytes, and how to convert a file."""

    name: str
    suffixes: tuple[str, ...]
    mark: bytes | None
    cure: str


def _xml(root: bytes) -> bytes:
    """Return a pattern for an XML document with this root element, which may have a namespace prefix."""
    return rb"\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^>]*>\s*)*+<(?:[\w.-]+:)?(?i:" + root + rb")[\s>]"


_TO_TABLE, _WITH_MNE = "and save the leads as CSV or NPZ", "and pass the Raw to analyze, or export it as EDF"
_TO_EDF = "convert it to EDF, for example with BioSig's save2gdf -f=EDF"
_EXPORT = "export it as EDF or CSV from the software that wrote it"
UNREAD = (
    Unread(
        "XDF (Lab Streaming Layer)",
        (".xdf", ".xdfz", ".xdf.gz"),
        rb"XDF:",
        f"load it with pyxdf.load_xdf, {_TO_TABLE}",
    ),
    Unread("TDMS (LabVIEW)", (".tdms", ".tdms_index"), rb"TDS[mh]", f"load it with nptdms.TdmsFile.read, {_TO_TABLE}"),
    Unread("GDF", (".gdf",), rb"GDF \d\.\d", f"load it with mne.io.read_raw_gdf, {_WITH_MNE}"),
    Unread("FIF (MNE)", (".fif", ".fif.gz"), None, f"load it with mne.io.read_raw_fif, {_WITH_MNE}"),
    Unread("LabChart", (".adicht",), None, "export it from LabChart as a MAT file or as text"),
    Unread("Parquet", (".parquet",), rb"PAR1", "load it with pandas.read_parquet, and pass the DataFrame to analyze"),
    Unread("old Excel", (".xls",), None, "save it as .xlsx or CSV"),
    Unread("DICOM", (".dcm",), rb".{128}DICM", f"load it with pydicom's waveform_array, {_TO_TABLE}"),
    # After a checksum and a length comes section 0. It is signed "SCPECG", and its first pointer is to itself.
    Unread("SCP-ECG", (".scp",), rb".{16}SCPECG|.{8}\0\0(.{4}).{8}\0\0\1\x07\0\0\0", _TO_EDF),
    Unread("HL7 aECG", (".aecg",), _xml(b"AnnotatedECG"), _TO_EDF),
    Unread("ISHNE (Holter)", (".ishne",), rb"ISHNE ?\d\.\d|ANN  1\.0", f"load it with ishneholterlib, {_TO_TABLE}"),
    Unread("MFER", (".mwf",), rb"@ MFR ", _TO_EDF),
    Unread("GE MUSE XML", (), _xml(b"RestingECG"), _EXPORT),
    Unread("Philips XML", (), _xml(b"restingecgdata"), _EXPORT),
    Unread("XML", (), rb"\s*<\?xml\s", _EXPORT),
)


def by_content(head: bytes) -> Unread | None:
    """Return the format whose mark is at the start of a file."""
    # XML may have a byte-order mark, and in UTF-16 every second byte of its tags is zero.
    text = head.lstrip(b"\xef\xbb\xbf\xfe\xff").replace(b"\0", b"")
    if text.lstrip().startswith(b"<") and _is_text(text):
        head = text
    return next((kind for kind in UNREAD if kind.mark and re.match(kind.mark, head, re.DOTALL)), None)


def by_suffix(name: str, head: bytes) -> Unread | None:
    """Return the format of a binary file from its suffix. Some devices write text under another format's suffix."""
    return None if _is_text(head) else next((kind for kind in UNREAD if name.lower().endswith(kind.suffixes)), None)


def _is_text(head: bytes) -> bool:
    return not re.search(rb"[\0-\x08]", head[:520])
