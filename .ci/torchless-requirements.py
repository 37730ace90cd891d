"""Print the package's requirements with DOLFINx, and without torch and Pyro."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dolfinx"]:
    if not requirement.startswith(("torch", "pyro-ppl")):
        print(requirement)
