"""Tables as people save them give the clean table's tracks, or a message with the cause."""

import bz2
import gzip
import re

import numpy as np
import pytest

from jaxtrack import InputError, InputWarning
from jaxtrack.io import read, read_table

CLEAN = "track_id,x,y,z\n7,1.5,-2.25,1003.5\n7,1.75,-2.5,1004.5\n12,0.125,8.0,-3.0\n"
POINTS = [[1.5, -2.25, 1003.5], [1.75, -2.5, 1004.5], [0.125, 8, -3]]
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "code page": ("Mesure d'\u00e9t\u00e9\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "NULs in unused cells": HEADER + ",tag\n" + BODY.replace("\n", ",mu" + 62 * "\0" + "\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "grouped digits": EUROPEAN.replace("100", "1.00"),
    "grouped and quoted": re.sub(r"100(\d\.5)", r'"1,00\1"', CLEAN),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "sep line": "sep=;\n" + EUROPEAN,
    "aligned": "  " + CLEAN.replace(",", " \t  ").replace("\n", " \n  "),
    "blanks": CLEAN.replace(",", " , "),
    "quotes after blanks": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace(",", ", "),
    "comments": "# x, y, z in cm\n" + CLEAN.replace("\n12", "\n# next, please\n// and\n12"),
    "header in a comment": "# Run 5\n# track_id x y z\n" + BODY,
    "title": "Muons: x, y, z of run 5,,,\ndetector,lar,,\n,,,\n" + CLEAN,
    "title like a header": "hits in x y z\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "separator at the end": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "upper case": CLEAN.upper(),
    "other names": "TrackID,pos_x,pos_y,pos_z\n" + BODY,
    "units row": HEADER + "\n,cm,cm,cm\n" + BODY,
    "units between blanks": "track x [cm] y [cm] z [cm]\n" + BODY.replace(",", " "),
    "signs": CLEAN.replace("-", "\u2212").replace("1.5", "+1.5").replace("8.0", "0.8D+01"),
}


def saved(folder, content):
    path = folder / "hits.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("way", SAVED)
def test_saved_another_way(tmp_path, way):
    tracks = read(saved(tmp_path, SAVED[way]))
    assert tracks.points.tolist() == POINTS
    assert tracks.n_hits.tolist() == [2, 1]
    assert tracks.keys["track_id"].tolist() == [7, 12]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2.5", "abc"), "Line 3 has 'abc' for 'y'"),
        (CLEAN.replace("-2.5", "-2\x005"), "Line 3 has '-2.x005' for 'y'"),
        (CLEAN.replace("\n12", "\n12\0"), "an id with a NUL"),
        (CLEAN + 512 * "\0" + BODY, "stretch of zero bytes"),
        (CLEAN + "12,0.5", "Line 5 has 2 cells for 4 columns"),
        (HEADER + "\n" + BODY.replace(".", ","), "Line 2 has 7 cells"),
        (EUROPEAN.replace("1003,5", "1.003"), "Line 2.*one decimal mark"),
        ("track\tx\tz\n1\t999\t0\n1\t1,001\t1\n", "decimals or thousands"),
        (CLEAN + CLEAN, "Line 5.*repeats the header"),
        (CLEAN.replace("\n12", "\n"), "no 'track_id'"),
        (CLEAN.replace("\n12", "\n1.23457E+15"), "rounded"),
        (CLEAN.replace("1003.5", '"1003.5'), "Line 2 leaves a quotation open"),
        (CLEAN.replace("track_id", "muon"), "track_id=NAME"),
        (CLEAN.replace(",y,", ",X,"), "could each be x"),
        (CLEAN.replace(",y,", ",y_reco,"), "may be y"),
        (CLEAN.replace(",x,", ",x [mm],"), "has no unit"),
        (CLEAN.replace(",x,", ",x [ticks],"), "Unknown unit 'ticks'"),
        ("event,particle_id,x,z\n1,1,0,0\n1,2,0,1\n", r"track_id=event\+particle_id if"),
        (CLEAN.replace(",y,", ",x,"), "same name"),
        (BODY, "among '1', '2', '3', '4'"),
        ("# nothing\n\n", "only comments"),
    ],
)
def test_ambiguous_or_broken(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content))


def test_no_header(tmp_path):
    tracks = read(saved(tmp_path, BODY), columns="track_id=1,x=2,y=3,z=4")
    assert tracks.points.tolist() == POINTS


def test_only_a_header(tmp_path):
    assert len(read(saved(tmp_path, HEADER + "\n"))) == 0


@pytest.mark.parametrize(
    "ids",
    [["007", "7"], [2**63 - 1, 2**63 - 2], [2**64 - 1, 2**64 - 2], ["NA", "1e3"], ["-", "\u03bc"]],
)
def test_ids_are_unchanged(tmp_path, ids):
    content = CLEAN.replace("\n7,", f"\n{ids[0]},").replace("\n12,", f"\n{ids[1]},")
    assert read(saved(tmp_path, content)).keys["track_id"].tolist() == ids
    assert read_table(saved(tmp_path, content))["track_id"].tolist() == [ids[0], *ids]


def test_an_empty_cell_is_an_unset_point(tmp_path):
    assert np.isnan(read(saved(tmp_path, CLEAN.replace("1.75", ""))).points[1, 0])


def test_a_number_cut_short_draws_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="cut off"):
        read(saved(tmp_path, HEADER + "\n" + "1,0.5,0.5,123.456\n" * 9 + "1,0.5,0.5,12"))


def test_ids_in_a_code_page_draw_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="not UTF-8"):
        tracks = read(saved(tmp_path, CLEAN.replace("\n12", "\n\u00e9").encode("cp1252")))
    assert tracks.keys["track_id"].tolist() == ["7", "\u00e9"]


def test_a_row_taken_for_a_comment_draws_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="skipped"):
        assert len(read(saved(tmp_path, CLEAN.replace("\n12", "\n#12")))) == 1


def test_a_truth_table_from_a_spreadsheet(tmp_path):
    text = "Truth;;\r\ntrack_id;p;stops\r\n01;754,5;TRUE\r\n;;\r\n02;12;FALSE\r\n"
    table = read_table(saved(tmp_path, text.encode("utf-16")))
    assert {name: values.tolist() for name, values in table.items()} == {
        "track_id": ["01", "02"],
        "p": [754.5, 12],
        "stops": [True, False],
    }
