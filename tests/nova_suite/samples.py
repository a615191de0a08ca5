"""The samples and schemas in Nova's ``doc/``, which its tests read and its wheel lacks.

They are taken from the source archive of the installed release, and put beside the
package, where the tests look for them.
"""

import subprocess
import sys
import tarfile
import tempfile
from importlib import metadata
from pathlib import Path

_FOLDERS = ("doc/api_samples/", "doc/api_schemas/", "doc/notification_samples/")


def fetch():
    """Put the files in the environment, unless they are there."""
    nova = metadata.distribution("nova")
    packages = Path(nova.locate_file(""))
    done = packages / "doc" / f"nova-{nova.version}"
    if done.exists():
        return
    with tempfile.TemporaryDirectory() as work:
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--dest", work]
        source = ["--no-deps", "--no-binary", "nova", f"nova=={nova.version}"]
        subprocess.run([*pip, *source], check=True)
        (path,) = Path(work).glob("*.tar.gz")
        with tarfile.open(path) as archive:
            for member in archive:
                name = member.name.partition("/")[2]
                if member.isfile() and name.startswith(_FOLDERS) and ".." not in name:
                    (packages / name).parent.mkdir(parents=True, exist_ok=True)
                    (packages / name).write_bytes(archive.extractfile(member).read())
    done.touch()
