"""Print the oldest version of each dependency that pyproject.toml allows, for `make test-oldest`."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for requirement in project["dependencies"] + extras["gis"] + extras["hdf5"] + extras["onnx"]:
        name, bound = re.match(r"([\w-]+).*?>=([\w.]+)", requirement).groups()
        print(f"{name}=={bound}")
