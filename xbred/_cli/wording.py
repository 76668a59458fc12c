"""Say a message in the terms of the command line: with flags in place of arguments."""

from argparse import Action, ArgumentParser
from collections.abc import Mapping

from .._common.messages import Argument, Remedy, parts_of

# Other flags are the argument's name with hyphens.
_FLAGS = {"standard_names": "--standard-name"}


class Wording:
    """Spells the marked parts of messages with the flags of one command."""

    def __init__(self, parser: ArgumentParser) -> None:
        # argparse has no public list of flags. Without this one, messages keep their Python form.
        actions = getattr(parser, "_actions", ())
        self._actions: Mapping[str, Action] = {
            flag: action for action in actions for flag in action.option_strings
        }

    def __call__(self, message: str) -> str:
        """The message for a user of this command."""
        return "".join(map(self._spelled, parts_of(message)))

    def _flag(self, argument: Argument, *, with_placeholder: bool) -> str | None:
        """The flag with its value; None if the command has no flag for the argument."""
        flag = _FLAGS.get(argument.name, "--" + argument.name.replace("_", "-"))
        if flag not in self._actions:
            return None
        placeholder = str(self._actions[flag].metavar or "NAME") if with_placeholder else ""
        return f"{flag} {argument.value or placeholder}".strip()

    def _spelled(self, part: str) -> str:
        if isinstance(part, Argument):
            return self._flag(part, with_placeholder=False) or part
        if not isinstance(part, Remedy):
            return part
        flags = [self._flag(argument, with_placeholder=True) for argument in part.arguments]
        if None in flags:  # the advice for Python is better than none
            return part
        verb = "Pass" if part[0].isupper() else "pass"
        return f"{verb} {' and '.join(map(str, flags))}" if flags else ""
