"""Checks that an sdist and a wheel hold all that they should, and nothing else. Usage: TREE SDIST WHEEL"""

import sys
import tarfile
import zipfile
from pathlib import Path, PurePosixPath

tree, sdist, wheel = map(Path, sys.argv[1:])
LITTER = {".so", ".pyd", ".o", ".pyc", ".log"}


def is_source(name):
    path = PurePosixPath(name)
    generated = path.suffix in LITTER or (path.suffix == ".c" and path.parts[0] not in ("csrc", "tests"))
    return not generated and not any(part in ("build", "__pycache__") or ".egg-info" in part for part in path.parts)


def compare(label, found, wanted):
    if found != wanted:
        sys.exit(f"The {label} lacks {sorted(wanted - found)} and should not have {sorted(found - wanted)}.")
    print(f"The {label} has its {len(found)} files.")


names = (path.relative_to(tree).as_posix() for path in tree.rglob("*") if path.is_file())
sources = {name for name in names if is_source(name) and not name.startswith(".git")}
with tarfile.open(sdist) as archive:
    found = {member.name.split("/", 1)[1] for member in archive if member.isfile()}
compare("sdist", {name for name in found if ".egg-info/" not in name} - {"PKG-INFO", "setup.cfg"}, sources)

with zipfile.ZipFile(wheel) as archive:
    found = {name for name in archive.namelist() if ".dist-info/" not in name}
# A compiled module stands for its source.
compiled = {name for name in found if name.endswith((".so", ".pyd"))}
found = found - compiled | {name.split(".")[0] + ".pyx" for name in compiled}
compare("wheel", found, {name for name in sources if name.startswith("fastblp/")})
