"""Lorenz 96 as a program that knows nothing of xbred, and starts in a hundredth of a second.

    lorenz96_program.py INPUT OUTPUT SECONDS START END

It edits a classic NetCDF file with ``struct``, since NumPy would take ten times as long to import.
It advances ``X`` by Runge-Kutta, or by Adams-Bashforth if the file has the integer ``steps``; the
old tendency is then kept in ``old``, and is hidden from xbred. Points that are NaN are land.

The file settings.txt beside it has the forcing, and the seconds in one unit of the model's time.
The environment tells it where to note its calls, and how to misbehave, so that xbred cannot know.
"""

import os
import struct
import sys
import time
import zlib

DT = 0.05
CODES = {1: "b", 2: "c", 3: "h", 4: "i", 5: "f", 6: "d"}
UNITS = {b"days": 86400, b"hours": 3600}


class ClassicFile:
    """The variables of a classic NetCDF file with at most one record."""

    def __init__(self, content):
        self.content, self._at, self.places, self.units = bytearray(content), 8, {}, {}
        sizes = [(self._text(), self._integer() or 1)[1] for _ in self._list()]
        self._attributes()
        for _ in self._list():
            name, count = self._text().decode(), 1
            for _ in range(self._integer()):
                count *= sizes[self._integer()]
            self.units[name] = self._attributes().get(b"units", b"")
            code, _, offset = CODES[self._integer()], self._integer(), self._integer()
            self.places[name] = f">{count}{code}", offset

    def _integer(self):
        self._at += 4
        return struct.unpack_from(">i", self.content, self._at - 4)[0]

    def _list(self):
        self._integer()  # This tag says what is listed.
        return range(self._integer())

    def _text(self, width=1):
        length = self._integer() * width
        start, self._at = self._at, self._at + length + -length % 4
        return bytes(self.content[start : start + length])

    def _attributes(self):
        return {
            self._text(): self._text(struct.calcsize(CODES[self._integer()])) for _ in self._list()
        }

    def __getitem__(self, name):
        layout, offset = self.places[name]
        return list(struct.unpack_from(layout, self.content, offset))

    def __setitem__(self, name, values):
        layout, offset = self.places[name]
        struct.pack_into(layout, self.content, offset, *values)


def tendency(x, forcing):
    return [(x[(k + 1) % len(x)] - x[k - 2]) * x[k - 1] - x[k] + forcing for k in range(len(x))]


def moved(x, slope, step):
    return [value + step * change for value, change in zip(x, slope, strict=True)]


def runge_kutta(x, forcing):
    slopes = [tendency(x, forcing)]
    for share in (0.5, 0.5, 1):
        slopes.append(tendency(moved(x, slopes[-1], share * DT), forcing))
    return moved(x, [a + 2 * b + 2 * c + d for a, b, c, d in zip(*slopes, strict=True)], DT / 6)


def advance(file, steps, forcing):
    values = file["X"]
    x = [value for value in values if value == value]
    for _ in range(steps):
        if "steps" in file.places:
            slope = tendency(x, forcing)
            x = moved(moved(x, slope, 1.5 * DT), file["old"], -0.5 * DT)
            file["old"], file["steps"] = slope, [file["steps"][0] + 1]
        else:
            x = runge_kutta(x, forcing)
    file["X"] = [x.pop(0) if value == value else value for value in values]


def note(line):
    """Add a line to the ledger of calls, and return the number of calls that have begun."""
    with open(os.environ["L96_CALLS"], "a+") as ledger:
        ledger.write(line + "\n")
        ledger.seek(0)
        return ledger.read().count("begin ")


def wait_for(calls):
    """Return only once so many calls have begun, as they can only if they run side by side."""
    for _ in range(3000):
        if note("") >= calls:
            return
        time.sleep(0.01)
    sys.exit("nobody came")


def main(source, target, seconds, start, end):
    with open(os.path.join(os.path.dirname(sys.argv[0]), "settings.txt")) as settings:
        forcing, unit = map(float, settings.read().split())
    with open(source, "rb") as stream:
        file = ClassicFile(stream.read())
    call = f"{zlib.crc32(file.content)} {start} {end} {seconds} {os.getpid()}"
    number = note(f"begin {call}")
    fault, _, numbers = os.environ.get("L96_FAULT", "").partition(":")
    fault = fault if str(number) in numbers.split(",") else None
    wait_for(int(os.environ.get("L96_MEET", 0)))
    print(f"step 1 of call {number}", flush=True)
    with open("scratch.txt", "w") as scratch:
        scratch.write(call)
    if fault == "fail":
        sys.exit("the CFL limit is broken")
    if fault == "hang":
        import signal

        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        note(f"hang {call}")
        time.sleep(120)
    advance(file, round(float(seconds) / unit / DT), forcing)
    if fault == "nan":
        file["X"] = [*file["X"][:-1], float("nan")]
    if "time" in file.places and fault != "frozen":
        length = float(seconds) / UNITS.get(file.units["time"].partition(b" ")[0], 1)
        file["time"] = [file["time"][0] + length * (1.5 if fault == "late" else 1)]
    content = {
        "junk": b"no NetCDF",
        "cut": file.content[:-24],
        "renamed": file.content.replace(b"\0\0\0\1X", b"\0\0\0\1Y"),
    }.get(fault, file.content)
    if fault != "silent":
        with open(target, "wb") as stream:
            stream.write(content)
    note(f"end {call}")


if __name__ == "__main__":
    main(*sys.argv[1:])
