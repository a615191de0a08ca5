"""Stand-ins for the programs that a compute host has and `make test` may not.

They work on real files, and keep the habits that matter: qemu-img writes through a
link, scp follows one and fills holes, rsync passes over one. `make test-stack` runs
the real programs.
"""

import json
import os
import shutil
from pathlib import Path

from oslo_concurrency import processutils

MAGIC = b"QFI\xfb"
HEADER = 1024
#: Where a guest's data is, in either format.
DATA = 4096
_UNITS = {"G": 2**30, "M": 2**20}


def header(path):
    """The size and backing file of a qcow2 file; None for a raw one."""
    with open(path, "rb") as file:
        start = file.read(HEADER)
    return json.loads(start[len(MAGIC) :]) if start.startswith(MAGIC) else None


def write(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def read_data(path):
    with open(path, "rb") as file:
        file.seek(DATA)
        return file.read(256).rstrip(b"\0")


def _shape(path, kind, size, backing=None):
    if kind == "raw":
        os.truncate(path, size)
    else:
        fields = json.dumps({"size": size, "backing": backing}).encode()
        write(path, 0, (MAGIC + fields).ljust(HEADER))


def _size(text):
    return int(float(text.rstrip("GM")) * _UNITS.get(text[-1], 1))


def _qemu_img(before_write, verb, *args):
    flags = [i for i, arg in enumerate(args) if arg in ("-f", "-o", "-O", "-t")]
    options = {args[i]: args[i + 1] for i in flags}
    plain = [a for i, a in enumerate(args) if a[0] != "-" and i - 1 not in flags]
    path = plain[0]
    if verb in ("create", "resize", "convert"):
        before_write(Path(plain[verb == "convert"]))
    if verb == "create":
        extra = dict(o.split("=") for o in options.get("-o", "").split(",") if o)
        Path(path).write_bytes(b"")
        backing = extra.get("backing_file")
        size = _size(plain[1]) if plain[1:] else os.path.getsize(backing)
        _shape(path, options["-f"], size, backing)
        return ""
    found = header(path)
    known = found or {"size": os.path.getsize(path), "backing": None}
    if verb == "resize":
        _shape(path, options["-f"], _size(plain[1]), known["backing"])
    elif verb == "convert":
        Path(plain[1]).write_bytes(bytes(DATA) + read_data(path))
        _shape(plain[1], options["-O"], known["size"])
    return json.dumps(
        {
            "format": "qcow2" if found else "raw",
            "virtual-size": known["size"],
            "actual-size": os.stat(path).st_blocks * 512,
            "backing-filename": known["backing"],
        }
    )


class Tools:
    """Replaces ``processutils.execute``.

    ``locate`` turns ``host:path`` into a path of this machine. ``before_copy`` is
    called with each copy's target, and may raise. So is ``before_write``, with each
    file that any of the programs writes.
    """

    def __init__(self, locate):
        self._locate = locate
        self._execute = processutils.execute
        self.before_copy = lambda target: None
        self.before_write = lambda target: None

    def __call__(self, *command, **kwargs):
        words = [str(word) for word in command]
        while words[0] == "env" or "=" in words[0]:
            del words[0]
        program, *args = words
        try:
            if program == "qemu-img":
                return _qemu_img(self.before_write, *args), ""
            if program == "ssh":
                host, *remote, path = args[2:]
                return self._execute(*remote, self._locate(f"{host}:{path}"))
            if program in ("scp", "rsync"):
                self._remote(program, args)
            elif program == "genisoimage":
                Path(args[args.index("-o") + 1]).write_bytes(b"config drive")
            elif program not in ("mkfs", "mkswap", "e2label", "e2fsck", "resize2fs"):
                if program == "cp":
                    self.before_write(Path(args[-1]))
                    self.before_copy(Path(args[-1]))
                return self._execute(*command, **kwargs)
        except OSError as error:
            raise processutils.ProcessExecutionError(stderr=str(error)) from error
        return "", ""

    def _remote(self, program, args):
        *_, source, target = (arg for arg in args if not arg.startswith("-"))
        if "--relative" in args:
            made = source.partition("/./")[2]
            target = self._locate(target + made)
            if os.path.isdir(source):
                target.mkdir(parents=True, exist_ok=True)
            else:
                target.parent.mkdir(parents=True, exist_ok=True)
                target.touch()
            return
        if ":" in source:
            self._execute("cp", self._locate(source), target)
            return
        target = self._locate(target)
        if "--delete-excluded" in args:
            return
        if "--delete" in args:
            name = args[3] if "--include" in args else args[2].partition("/")[2]
            doomed = target / name
            target.resolve(strict=True)
            shutil.rmtree(doomed) if doomed.is_dir() else doomed.unlink(missing_ok=True)
        elif program == "scp" or not os.path.islink(source):
            self.before_write(target)
            self.before_copy(target)
            self._execute("cp", source, target)
            if program == "scp" and os.path.getsize(source) > 2**21:
                write(target, 2**20, bytes(2**20))
