"""The cells of a Stata file, with value labels in place of their codes."""

import io
import re
import struct
import warnings
from collections import Counter
from typing import Any

import numpy as np

from jaxbertrand.sheets import files
from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.labels import is_blank

_TAGGED = re.compile(rb"<stata_dta><header><release>(\d{3})</release><byteorder>([LM])SF")
_UNTAGGED = re.compile(rb"[\x67-\x73]([\x01\x02])\x01[\x00-\x08]")
_WIDTHS = {32768: 8, 65526: 8, 65527: 4, 65528: 4, 65529: 2, 65530: 1}
"""The bytes of each type of variable. Any other type is text, and is its own width."""
_MOST_VARIABLES = 2**11
_TYPES_SECTION = 2
_DATA_SECTION = 9
"""Places among the 14 entries of the map that says where each section of a file starts."""


def is_stata(content: bytes) -> bool:
    return content.startswith(b"<stata_dta>") or bool(_UNTAGGED.match(content))


def read_stata(content: bytes) -> files.Grid:
    """The variables' names are row 0, so that each observation has the number that Stata shows."""
    try:
        _check_header(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # Then text is read as Latin-1.
            frame, labels = _read_frame(content)
    except (files.TooLarge, Warning):
        raise
    except Exception as error:  # A damaged file can make the parser raise anything.
        raise ValueError(f"The Stata file is damaged ({str(error).strip()[:300]}).") from None
    grid = files.Grid(labels={k: labels[name] for k, name in enumerate(frame) if labels[name]})
    grid.add(0, dict(enumerate(frame.columns)))
    columns = [frame.iloc[:, k].to_numpy() for k in range(frame.shape[1])]
    for line, cells in enumerate(zip(*columns, strict=True), 1):
        grid.add(line, dict(enumerate(map(_cell, cells))))
    return grid


def _read_frame(content: bytes) -> tuple[Any, dict[str, str]]:
    """The data, and each variable's label. pandas' categories refuse codes that share a label."""
    import pandas as pd

    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        value_labels = reader.value_labels()
        # Nothing public says which variable has which set of labels.
        for name, chosen in zip(frame.columns, reader._lbllist, strict=True):
            if names := value_labels.get(chosen):
                _warn_about_shared(name, [names[c] for c in frame[name].unique() if c in names])
                frame[name] = np.array([names.get(code, code) for code in frame[name]], object)
        return frame, reader.variable_labels()


def _warn_about_shared(variable: str, labels: list[str]) -> None:
    if shared := [repr(label) for label, count in Counter(labels).items() if count > 1]:
        warn(f"Codes of {variable!r} that share a label are read as one: {listing(shared)}.")


def _cell(value: Any) -> Any:
    if is_blank(value):
        return ""
    if isinstance(value, np.datetime64):
        return files.date_text(value.astype("datetime64[s]"))
    if isinstance(value, int | np.integer):
        return int(value)
    # The shortest text of a float32 is the number that was typed: 0.19, and not 0.189999998.
    return float(str(value)) if isinstance(value, float | np.floating) else files.tidy(str(value))


def _check_header(content: bytes) -> None:
    """Refuse counts that are too large, or are not those of the data, before anything is built."""
    if tagged := _TAGGED.match(content):
        order = "<" if tagged[2] == b"L" else ">"
        release = int(tagged[1])
        layout = f"{order}15x{'I' if release > 118 else 'H'}7x{'Q' if release > 117 else 'I'}"
        variables, observations = struct.unpack_from(layout, content, tagged.end())
    elif untagged := _UNTAGGED.match(content):
        order = ">" if untagged[1] == b"\x01" else "<"
        variables, observations = struct.unpack_from(f"{order}HI", content, untagged.end())
    else:
        raise ValueError("its header is cut short")
    if variables * observations > len(content):
        raise ValueError(f"it is too short for {observations:,} rows of {variables:,} variables")
    if variables > _MOST_VARIABLES:
        raise files.TooLarge(f"has more than {_MOST_VARIABLES:,} variables")
    files.check_cells(variables * observations)
    if tagged:
        starts = struct.unpack_from(f"{order}14Q", content, content.index(b"</header><map>") + 14)
        types = starts[_TYPES_SECTION]
        data = starts[_DATA_SECTION]
        after_data = starts[_DATA_SECTION + 1]
        kinds = struct.unpack_from(f"{order}{variables}H", content, types + len("<variable_types>"))
        width = sum(_WIDTHS.get(kind, kind) for kind in kinds)
        if width * observations != after_data - data - len("<data></data>"):
            raise ValueError(f"its data are not the {observations:,} rows that its header declares")
