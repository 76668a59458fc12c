"""The command that runs the user's model, and the files on which its result depends."""

import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from .._common.checks import listing
from .._kernels.hashing import digest, file_blocks

CommandLine: TypeAlias = str | Sequence[str | PathLike[str]]

_PLACEHOLDERS = ("input", "output", "seconds", "start", "end")
_PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+)\}")  # ${name} belongs to a shell.
_SHELL_SYNTAX = re.compile(r"\|\|?|&&?|(.*\})?;|\d?[<>].*")
_QUOTED = re.compile(r"""'[^']*'|"(?:\\.|[^"\\])*"|\\.""")
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")
_SCRIPT_SUFFIXES = (".sh", ".bash", ".csh", ".py", ".pl", ".jl", ".r", ".m")
# A file with such a name or suffix is a log, perhaps xbred's own, and no input of the model.
_LOG_NAMES = ("log", "out", "err", "output")
_LONGEST_SCRIPT = 2**20  # A larger file is not searched for names.
_EXAMPLE = '"./forecast.sh {input} {output} {seconds}"'


def _words(command: CommandLine) -> list[str]:
    """Split a command as a shell would, and refuse what only a shell could do."""
    if not isinstance(command, str | Sequence):
        raise TypeError(f"The command must be text such as {_EXAMPLE}, not {command!r}.")
    if not isinstance(command, str):
        return [os.fspath(word) if isinstance(word, PathLike) else str(word) for word in command]
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise ValueError(f"The command {command!r} cannot be split into words: {error}.") from None
    unquoted = _QUOTED.sub("...", command).split()
    if syntax := [word for word in unquoted if _SHELL_SYNTAX.fullmatch(word)]:
        raise ValueError(
            f"The command has {listing(syntax)}, but no shell runs it. Put that into a script."
        )
    return words


def _check_placeholders(words: Sequence[str]) -> None:
    """Refuse unknown placeholders, missing ones, and file names that a shell would read as code."""
    # Braces in the name of a file that exists are no placeholders.
    templates = [word for word in words if not _located(word)[1]]
    named = {name for word in templates for name in _PLACEHOLDER.findall(word)}
    if unknown := sorted(named - set(_PLACEHOLDERS)):
        raise ValueError(
            f"The command has {listing(f'{{{name}}}' for name in unknown)}, but xbred fills in "
            f"only {listing((f'{{{name}}}' for name in _PLACEHOLDERS), quoted=False)}."
        )
    if not {"input", "output"} <= named:
        raise ValueError(f"The command needs {{input}} and {{output}}, as in {_EXAMPLE}.")
    for position, word in enumerate(words[2:], 2):
        is_code = re.fullmatch(r"-[a-z]*c", words[position - 1]) and any(
            Path(earlier).name in _SHELLS for earlier in words[: position - 1]
        )
        if is_code and re.search(r"\{(input|output)\}", word):
            raise ValueError(
                "The shell would take the file names for code. Pass them as its arguments, as in: "
                """sh -c 'model "$1" "$2"' sh {input} {output}"""
            )


def _program(word: str, *, must_exist: bool) -> str:
    """The absolute path of the program. Links stay, since a script finds its model by its path."""
    path = Path(word).expanduser().absolute()
    if located := shutil.which(word) or shutil.which(path):
        return str(Path(located).absolute())
    if path.is_file():
        raise ValueError(f"{path} is not executable. Use chmod +x, or put sh or python first.")
    if must_exist:
        hint = " To set a variable, put env first." if "=" in word else ""
        raise ValueError(f"The program {word!r} is neither in {Path.cwd()} nor on the PATH.{hint}")
    return word


def _located(word: str) -> tuple[str, Path | None]:
    """An argument with any path in it made absolute, and the file that it names."""
    for flag in ("", *re.findall(r"^[\w-]+=", word)):
        name = word.removeprefix(flag)
        # A bare word that is also the name of a folder is more likely a subcommand.
        if os.path.isfile(name) or (os.sep in name and os.path.isdir(name)):
            path = Path(name).absolute()
            return word if os.path.isabs(name) else f"{flag}{path}", path
    return word, None


def _script_text(path: Path) -> str | None:
    """The content of a file, if it is a script."""
    if not path.is_file() or path.stat().st_size > _LONGEST_SCRIPT or not os.access(path, os.R_OK):
        return None
    content = path.read_bytes()
    is_script = content.startswith(b"#!") or path.suffix.lower() in _SCRIPT_SUFFIXES
    return content.decode(errors="replace") if is_script else None


def _named_beside(script: Path, text: str) -> Iterator[Path]:
    """The files beside a script that it names, such as an executable or a namelist."""
    words = set(re.findall(r"[\w.+-]+", text))
    for path in sorted(script.parent.iterdir()):
        is_imported = path.suffix == script.suffix == ".py" and path.stem in words
        is_log = path.name.rpartition(".")[2] in _LOG_NAMES and not os.access(path, os.X_OK)
        if (path.name in words or is_imported) and path.is_file() and not is_log:
            yield path


@lru_cache(maxsize=256)
def _digest_at(path: Path, stamp: tuple[int, ...]) -> str:
    """The digest of a file, which is read again only if its ``stamp`` has changed."""
    return digest(file_blocks(path))


@dataclass(frozen=True)
class Dependency:
    """A file that the command names.

    One that changes during a run is taken for a log that the program writes, unless it is a script.
    """

    path: str
    digest: str
    is_script: bool


@dataclass(frozen=True)
class Command:
    """A command line with placeholders.

    Attributes
    ----------
    typed : Its words as the user gave them, which stay the same if all is moved elsewhere.
    words : The same with absolute paths, since it runs in another folder.
    files : The files that it names, by those words.
    """

    typed: tuple[str, ...]
    words: tuple[str, ...]
    files: Mapping[str, Path]

    @classmethod
    def of(cls, command: CommandLine, *, is_local: bool) -> "Command":
        """Read a command. Unless it ``is_local``, its program need not exist on this machine."""
        typed = _words(command)
        _check_placeholders(typed)
        program = _program(typed[0], must_exist=is_local)
        located = [(program, Path(program)), *map(_located, typed[1:])]
        files = {word: path for word, (_, path) in zip(typed, located, strict=True) if path}
        return cls(tuple(typed), tuple(word for word, _ in located), files)

    def __str__(self) -> str:
        # A placeholder needs no quotes here, though it would in a shell.
        return " ".join(w if _PLACEHOLDER.fullmatch(w) else shlex.quote(w) for w in self.typed)

    def filled(self, values: Mapping[str, str]) -> list[str]:
        """The words with the placeholders filled in. Each stays one word, whatever it gets."""
        # The paths of files stay as they are, since they may have braces.
        return [
            word if typed in self.files else _PLACEHOLDER.sub(lambda name: values[name[1]], word)
            for word, typed in zip(self.words, self.typed, strict=True)
        ]

    def dependencies(self) -> dict[str, Dependency]:
        """The files that the command names, and those that its scripts name beside themselves."""
        pending, dependencies = list(self.files.items()), dict[str, Dependency]()
        while pending:
            name, path = pending.pop(0)
            is_known = any(str(path) == known.path for known in dependencies.values())
            if is_known or not path.is_file() or not os.access(path, os.R_OK):
                continue
            status, text = path.stat(), _script_text(path)
            stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            # A stamp can miss an edit within the clock's tick, so only large files rely on it.
            is_small = status.st_size <= _LONGEST_SCRIPT
            content = digest(file_blocks(path)) if is_small else _digest_at(path, stamp)
            dependencies[name] = Dependency(str(path), content, text is not None)
            for beside in _named_beside(path, text) if text else ():
                pending.append((os.path.join(os.path.dirname(name), beside.name), beside))
        return dependencies


def changed_files(used: Mapping[str, str], now: Mapping[str, Dependency]) -> list[str]:
    """Those of the files that a run ``used``, by name and digest, that now hold something else."""
    return [name for name, content in used.items() if name in now and now[name].digest != content]
