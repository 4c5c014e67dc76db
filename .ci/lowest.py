"""Prints pip constraints that hold each dependency in setup.cfg to its lowest allowed version."""

import configparser
import re

setup = configparser.ConfigParser()
setup.read("setup.cfg", encoding="utf-8")
extras = setup["options.extras_require"]
required = setup["options"]["install_requires"] + extras["dask"] + extras["umbridge"]
for name, version in re.findall(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", required):
    print(f"{name}=={version}")
