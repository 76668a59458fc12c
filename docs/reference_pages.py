"""A Sphinx extension that makes the reference from the code, so that it cannot go stale."""

import argparse
import inspect
import re
from pathlib import Path

from docutils.statemachine import StringList
from sphinx.ext.autosummary import Autosummary

import xbred
from xbred._cli import _parser

MODULES = {m.__name__: m for m in (xbred, xbred.models, xbred.plot, xbred.experiment)}


def public_names(module):
    """The functions and classes of a module."""
    return [name for name in module.__all__ if callable(getattr(module, name))]


class PublicNames(Autosummary):
    """The directive ``public-names``: links to the current module's names, with summaries."""

    def run(self):
        module = MODULES[self.env.ref_context["py:module"]]
        names = sorted(public_names(module), key=lambda name: (name[0].isupper(), name))
        self.content = StringList(names)
        self.options["nosignatures"] = None
        return super().run()


def name_page(module, name):
    """The file name and the text of the page of one function or class."""
    title = f"{module.__name__}.{name}"
    # The pages stay out of the sidebar, which would be long to read and slow to build.
    head = f":orphan:\n\n{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module.__name__}\n\n"
    foot = (
        "\nThe examples assume ``import numpy as np, xarray as xr, xbred``.\n"
        "The :doc:`/api` lists all names.\n"
    )
    if not inspect.isclass(getattr(module, name)):
        return f"{title}.rst", f"{head}.. autofunction:: {name}\n{foot}"
    options = "   :members:\n" + "   :inherited-members:\n" * (module is xbred.models)
    # Without the suffix, Norm and norm would share a file where letter case does not count.
    return f"{title}-class.rst", f"{head}.. autoclass:: {name}\n{options}{foot}"


def write_name_pages(app):
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    pages = dict(name_page(m, name) for m in MODULES.values() for name in public_names(m))
    for path in folder.glob("xbred.*.rst"):
        if path.name not in pages:
            path.unlink()
    for name, text in pages.items():
        path = folder / name
        if not path.exists() or path.read_text("utf-8") != text:  # Sphinx skips unchanged files.
            path.write_text(text, "utf-8")


def flag_row(action):
    """One argument as a row of a Markdown table."""
    value = action.metavar or action.dest.upper()
    if action.nargs == 0:
        value = ""
    elif action.nargs == "+":
        value += " ..."
    spellings = [f"{flag} {value}".strip() for flag in action.option_strings] or [value]
    # A flag is set as code, or its two hyphens would become a dash.
    notes = [re.sub(r"--[\w-]+", r"`\g<0>`", action.help % vars(action))] if action.help else []
    if action.choices:
        notes.append("one of " + ", ".join(f"`{choice}`" for choice in action.choices))
    if action.required:
        notes.append("**required**")
    return f"| {', '.join(f'`{text}`' for text in spellings)} | {'; '.join(notes)} |"


def commands_as_markdown():
    """A section for each command. argparse has no public way to list its arguments."""
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    lines = []
    for name, command in commands.choices.items():
        summary = command.description
        lines += ["", f"## xbred {name}", "", f"{summary[0].upper()}{summary[1:]}."]
        for group in command._action_groups:
            if rows := [flag_row(a) for a in group._group_actions if a.dest != "help"]:
                title = group.title[0].upper() + group.title[1:]
                lines += ["", f"### {title}", "", "| Argument | Meaning |", "| --- | --- |", *rows]
    return "\n".join(lines) + "\n"


def append_commands(app, page, source):
    if page == "command-line":
        source[0] += commands_as_markdown()
    if page in ("command-line", "api"):
        app.env.note_reread()  # These pages change with the code, not only with their files.


def setup(app):
    app.setup_extension("sphinx.ext.autosummary")
    app.add_directive("public-names", PublicNames)
    app.connect("builder-inited", write_name_pages)
    app.connect("source-read", append_commands)
