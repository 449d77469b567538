"""A table of text cells, with its headings first, as the programs of a lab save it."""

import re


def _is_number(cell):
    return bool(re.fullmatch(r"-?[\d.]+(e-?\d+)?", cell))


def _text(rows, separator=",", *, number=str, empty="", quote=""):
    cells = ([quote + (number(c) if _is_number(c) else c or empty) + quote for c in row] for row in rows)
    return "".join(separator.join(row) + "\r\n" for row in cells)


def _comma(cell):
    return cell.replace(".", ",")


def _indexed(rows, corner, label=str):
    return [[corner, *rows[0]], *([label(k), *row] for k, row in enumerate(rows[1:]))]


def _aligned(rows, justify):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [list(map(justify, row, widths)) for row in rows]


def _origin(rows, *comments):
    names, units = zip(*(re.fullmatch(r"(.*?)(?: \((.*)\))?", cell).groups("") for cell in rows[0]), strict=True)
    return _text([names, units, *comments], "\t") + _text(rows[1:], "\t", empty="--")


def _labview(rows, number):
    head = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nTime\t10:15:02.5\n***End_of_Header***\t\n\t\n"
    each = {"Samples": str(len(rows) - 1), "X_Dimension": "Time", "X0": "0.0000E+0", "Delta_X": "1.000000"}
    lines = [["Channels", str(len(rows[0]))], *([key, *[value] * len(rows[0]), ""] for key, value in each.items())]
    lines += [["***End_of_Header***"], ["X_Value", *rows[0], "Comment"], *(["", *row] for row in rows[1:])]
    return head + _text(lines, "\t", number=number, empty="")


def _matlab_name(heading):
    """What readtable makes of a heading."""
    return re.sub(r"[^A-Za-z0-9_]", "_", re.sub(r" +(.)", lambda found: found[1].upper(), heading))


SAVED_BY = {
    "Excel, in Germany": lambda rows: "sep=;\r\n" + _text(rows, ";", number=_comma),
    "Excel, from cell B3": lambda rows: _text([["", *row, "", ""] for row in [[""] * len(rows[0])] * 2 + rows]),
    "Excel, scientific": lambda rows: _text(rows, "\t", number=lambda cell: f"{float(cell):.10E}"),
    "Excel, with quoted decimal commas": lambda rows: _text(rows, number=lambda cell: f'"{_comma(cell)}"'),
    "Excel, with line breaks in its headings": lambda rows: (
        _text([[cell.replace(" (", "\n(") for cell in rows[0]]], quote='"') + _text(rows[1:])
    ),
    "MATLAB, writetable": lambda rows: _text(rows, empty="NaN"),
    "MATLAB, readtable and writetable": lambda rows: _text([list(map(_matlab_name, rows[0])), *rows[1:]], empty="NaN"),
    "MATLAB, with row names": lambda rows: _text(_indexed(rows, "Row", "r{}".format), empty="NaN"),
    "MATLAB, fprintf": lambda rows: "% " + _text([[*row, ""] for row in rows], ", "),
    "LabVIEW, .lvm": lambda rows: _labview(rows, lambda cell: f"{float(cell):f}"),
    "LabVIEW, .lvm with commas": lambda rows: _labview(rows, lambda cell: _comma(f"{float(cell):f}")),
    "Origin": _origin,
    "Origin, with comments": lambda rows: _origin(rows, ["die seven"] * len(rows[0])),
    "pandas": lambda rows: _text(_indexed(rows, ""), number=lambda cell: str(float(cell))),
    "pandas, saved twice": lambda rows: _text(_indexed(_indexed(rows, "Unnamed: 0"), "")),
    "pandas, to_markdown": lambda rows: _text(
        [["", *row, ""] for row in [rows[0], ["---:"] * len(rows[0]), *rows[1:]]], " | "
    ),
    "pandas, to_string": lambda rows: _text(
        _aligned([[cell or "NaN" for cell in row] for row in rows], str.rjust), "  "
    ),
    "pandas, print": lambda rows: _text(
        _aligned(_indexed([[cell or "NaN" for cell in row] for row in rows], " "), str.rjust), "  "
    ),
    "R, write.csv": lambda rows: _text(_indexed(rows, '""', lambda k: f'"{k + 1}"'), empty="NA"),
    "PowerShell, Export-Csv": lambda rows: (
        "#TYPE System.Management.Automation.PSCustomObject\r\n" + _text(rows, quote='"')
    ),
    "PowerShell, Format-Table": lambda rows: (
        "\r\n"
        + _text(
            _aligned([rows[0], ["-" * len(c) for c in rows[0]], *([c or "-" for c in r] for r in rows[1:])], str.ljust),
            " ",
        )
    ),
    "Notepad, aligned": lambda rows: _text(_aligned(rows, str.ljust), " , "),
    "appended to, with its headings again": lambda rows: _text(rows[:5]) + "\ufeff" + _text([rows[0], *rows[5:]]),
    "Python's csv, with doubled line ends": lambda rows: _text(rows).replace("\r", "\r\r"),
}
