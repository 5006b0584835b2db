"""Print the package's requirements, each pinned to the lower bound that setup.cfg gives it."""

import configparser
from pathlib import Path

settings = configparser.ConfigParser()
settings.read(Path(__file__).parents[1] / "setup.cfg")
for requirement in settings["options"]["install_requires"].split():
    print(requirement.replace(">=", "=="))
