import numpy as np
import pytest

from sr3gpu.tomo.io.readers.number_text import angles_from_file as from_file
from sr3gpu.tomo.io.readers.number_text import shifts_from_file

WANTED = [-1.5, 0, 22.25, 90]
COLUMN = "-1.5\n0\n22.25\n90\n"
FORMS = {
    "plain": COLUMN.encode(),
    "BOM and CRLF": COLUMN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": COLUMN.replace("\n", "\r").encode(),
    "UTF-16": COLUMN.encode("utf-16"),
    "UTF-16 with no mark": COLUMN.encode("utf-16-be"),
    "header in a code page": f"Winkel (°)\n\n{COLUMN}\n".encode("cp1252"),
    "title with a number": f"Scan 12 of 2020\nangle\n{COLUMN}".encode(),
    "comments": b"# stage log\n-1.5 # first\n0\n% paused\n22.25\n90",
    "row": b"-1.5, 0, 22.25, 90",
    "row of spaces": b"  -1.500e+00   0.0\t22.25 +90.\n",
    "list": b"[-1.5,0,22.25,90]",
    "semicolons": b"-1,5;0;22,25;90;\r\n",
    "decimal commas": b"-1,5\n0\n22,25\n90,0\n",
    "quoted": '"theta"\n"−1,5"\n"0"\n"22,25"\n"90"\n'.encode(),
    "table": b"frame;angle (deg)\n1;-1,5\n2;0\n3;22,25\n4;90\n",
    "table with text": b"file,theta,note,\na.tif,-1.5,ok,\nb.tif,0,,\nc.tif,22.25,,\nd.tif,90,,",
    "header with a comma": b"Angle, degrees\n-1,5\n0,0\n22,25\n90,0\n",
    "comment with a comma": b"# Sample A, rotation angle\n-1,5\n0,0\n22,25\n90,0\n",
    "degree signs": "-1.5°\n0°\n22.25°\n90°".encode(),
}


def read(tmp_path, content):
    (tmp_path / "angles.txt").write_bytes(content)
    return from_file(tmp_path / "angles.txt")


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_angles(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, FORMS[form]).values, WANTED)


def test_a_row_of_integers_and_a_stated_unit(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, b"0,45,90").values, [0, 45, 90])
    assert read(tmp_path, b"# angle [rad]\n0\n1").unit == "radians"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"0,0\n1,10\n2,20\n3,30\n", "a decimal or two columns"),
        (b"0 1.5\n1 2.5\n", "several rows and columns"),
        (b"0\n1O\n20\n", "line 2 .* '1O'"),
        (b"0\nnan\n", "line 2"),
        (b"frame,angle\n0,\n1,\n", "line 2"),
        (b"angles\n", "holds no angles"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("heading", ["index", "# Frame", "Time (s)"])
def test_a_lone_column_of_something_else_is_refused(tmp_path, heading):
    (tmp_path / "a.txt").write_text(f"{heading}\n0\n1\n2\n3\n")
    with pytest.raises(ValueError, match=r"only column of .* is headed"):
        from_file(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1,5\n-2\n0\n", [[1.5], [-2], [0]]),
        ("view;angle;shift (px)\n0;0;1,5\n1;2;-2\n", [[1.5], [-2]]),
        ("dy,dx\n3,1.5\n4,-2\n", [[1.5, 3], [-2, 4]]),
        ("shift_x shift_y\n1.5 3\n-2 4\n", [[1.5, 3], [-2, 4]]),
        ("1.5 3\n-2 4\n", "several rows and columns"),
        ("shift (mm)\n1.5\n-2\n", "are in mm"),
        ("vertical shift\n1.5\n-2\n", "headed vertical"),
    ],
)
def test_shifts(tmp_path, text, wanted):
    (path := tmp_path / "shifts.csv").write_text(text)
    if isinstance(wanted, str):
        with pytest.raises(ValueError, match=wanted):
            shifts_from_file(path)
    else:
        assert shifts_from_file(path).tolist() == wanted
