"""Print the path of the newest Python on the PATH or under pyenv."""

import os
import pathlib
import re
import subprocess
import sys

pyenv = pathlib.Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
found = {sys.version_info[:3]: sys.executable}
for folder in (*map(pathlib.Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")):
    for path in folder.glob("python3.*"):
        if re.fullmatch(r"python3\.\d+", path.name):
            answer = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
            if version := re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)\s*", answer):
                found[tuple(map(int, version.groups()))] = str(path)
print(found[max(found)])
